"""PostgreSQL, which holds the books and every obligation."""
