"""Typesetting PDFs."""
