"""The queue of requests that wait, and a second person's answer to each."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import Field

from creditnotes.adapters.postgres.database import snapshot
from creditnotes.adapters.postgres.reads import approval_queue
from creditnotes.domain.engine import shapes
from creditnotes.domain.messages.fields import Id, Metadata, Model, Text
from creditnotes.domain.values.refusals import Refused
from creditnotes.workers.web.common.problems import ExactJson, Problem
from creditnotes.workers.web.common.submit import submit, submit_for_file

from ..dependencies import Authenticated, Reader, WithServices
from ..request_bodies import refuse_query
from .commands import Command, described, read_command

router = APIRouter(prefix="/v1", tags=["Approvals"])


class RulingRequest(Model):
    comment: Text | None = None
    expect: Id | None = Field(None, description="Accepts figures that have changed.")


class NoteRulingRequest(RulingRequest):
    approval_id: Id | None = Field(None, description="Needed if several requests wait.")
    metadata: Metadata | None = None


async def _ruling(request: Request, caller: Authenticated, services: WithServices) -> Command:
    caller.approving(services.settings)
    return await read_command(request, caller, services)


Ruling = Annotated[Command, Depends(_ruling)]


@router.get("/approvals", response_model=shapes.ApprovalQueue)
async def list_approvals(
    request: Request,
    _: Reader,
    services: WithServices,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """The requests and bulk files that wait for approval, oldest first."""
    refuse_query(request, "limit")
    async with snapshot(services.pool) as connection:
        return ExactJson(await approval_queue.queue(connection, limit))


def _add_routes(verb: str, description: str) -> None:
    kind = f"credit_note.{verb}"

    async def on_note(id: str, command: Ruling) -> Response:
        return await command.carry_out(kind, credit_note_id=id)

    async def on_request(id: str, command: Ruling) -> Response:
        results = await _decide(kind, id, command)
        if len(results) == 1 and results[0]["status"] == "rejected":
            raise Problem.of_result(results[0])
        is_decided = all(result["status"] != "waiting" for result in results)
        return ExactJson({"results": results}, 200 if is_decided else 202)

    router.post(
        f"/credit-notes/{{id:segment}}/{verb}",
        name=f"{verb}_note",
        description=f"{description} It is the request to issue the note, or to pay it out.",
        **described(NoteRulingRequest),
    )(on_note)
    answers = described(RulingRequest, answer=shapes.Results)
    answers["responses"][200]["description"] = "A result for the request, or for each row."
    answers["responses"][202] = {"model": shapes.Results, "description": "Not all are decided yet."}
    router.post(
        f"/approvals/{{id:segment}}/{verb}",
        name=f"{verb}_request",
        description=f"{description} The id is a request's, or a bulk file's.",
        **answers,
    )(on_request)


async def _decide(kind: str, name: str, command: Command) -> list[shapes.Result]:
    services, caller, data = command.services, command.caller, dict(command.body)
    if unknown := data.keys() - RulingRequest.model_fields.keys():
        raise Refused("invalid_message", f"{min(unknown)[:255]}: unknown field")
    if name.startswith(approval_queue.FILE_PREFIX):
        return await submit_for_file(services, caller, kind, name, **data)
    options = {"key": command.key, "expect": data.pop("expect", None)}
    data["approval_id"] = name
    return [await submit(services, caller, kind, data, traceparent=command.traceparent, **options)]


_add_routes("approve", "Carry out a command that waits for a second person.")
_add_routes("reject", "Turn down a command that waits for a second person.")
