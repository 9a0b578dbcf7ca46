"""Setting a customer's details, and erasing them."""

from fastapi import APIRouter, Response

from creditnotes.domain.engine import shapes
from creditnotes.domain.messages.fields import Metadata, Model, Party

from .commands import Given, described

router = APIRouter(prefix="/v1", tags=["Commands"])


class CustomerRequest(Model):
    customer: Party
    metadata: Metadata | None = None


class EraseRequest(Model):
    pass


@router.put("/customers/{id:segment}", **described(CustomerRequest, answer=shapes.Result))
async def update_customer(id: str, command: Given) -> Response:
    """Set the details that the customer's later standalone notes take."""
    return await command.carry_out("customer.updated", show=None, customer_id=id)


@router.post("/customers/{id:segment}/erase", **described(EraseRequest, answer=shapes.Result))
async def erase_customer(id: str, command: Given) -> Response:
    """Remove the customer's personal data. This cannot be undone."""
    return await command.carry_out("customer.erase", show=None, customer_id=id)
