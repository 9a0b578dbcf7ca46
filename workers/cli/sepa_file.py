"""`refunds sepa`: putting bank transfers into a payment file, and writing that file."""

from datetime import date, datetime
from pathlib import Path
from typing import Annotated

import typer
from typing_extensions import TypedDict

from creditnotes.adapters.postgres.database import snapshot
from creditnotes.adapters.postgres.refunds import transfer_files
from creditnotes.adapters.postgres.refunds.transfer_files import Transfer, TransferFile
from creditnotes.domain.engine.shapes import Money
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.money import to_major
from creditnotes.workers.operations import sepa_files
from creditnotes.workers.services import Services

from ..settings import CannotRun
from . import tables
from .common import NOT_ALL_DONE, AsJson, Config, installation_from, print_json, with_services
from .runner.one_command import see_through
from .runner.run import command_line_sender


class SepaReport(TypedDict):
    file_id: str | None
    refunds: list[str]
    total: Money
    remarks: list[str]


def sepa(
    output: Annotated[Path, typer.Option("--output", "-o", help="Where to write the file.")],
    again: Annotated[
        str | None, typer.Option(metavar="FILE_ID", help="Write an earlier file again.")
    ] = None,
    entity: Annotated[str | None, typer.Option(help="Whose refunds, if several have any.")] = None,
    on: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], help="The day to pay. Default: today.")
    ] = None,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Write the euro bank transfers that are in no file yet as a pain.001 file for your bank."""
    if again and (entity or on):
        raise typer.BadParameter("a file stays as it was, so leave out --entity and --on")
    if not again and output.is_file():
        raise CannotRun(f"{output} exists, and your bank may not have it yet; give a new name")
    if output.is_dir() or not output.parent.is_dir():
        raise CannotRun(f"cannot write {output}: give a file's name, in a folder that exists")
    report: SepaReport = {"file_id": None, "refunds": [], "total": "0.00", "remarks": []}
    remarks, is_whole = report["remarks"], True
    with installation_from(config) as installation:
        file_id = again or with_services(
            installation, lambda services: _begin(services, entity, on and on.date(), remarks)
        )
        if file_id:
            file, positions = with_services(installation, lambda x: _found(x, file_id))
            results = see_through(installation, positions)
            if any(result["status"] == "waiting" for result in results):
                raise CannotRun(
                    f"some refunds of {file_id} are still queued; see `status`, and then run"
                    f" this with --again {file_id}"
                )
            refused = [] if again else [x for x in results if x["status"] == "rejected"]
            remarks += (f"{x['origin']} is left out: {x['detail']}." for x in refused)
            is_whole = not refused
            if transfers := with_services(installation, lambda x: _content(x, file_id, remarks)):
                _write(output, file, transfers, report)
    if as_json:
        print_json(report)
    else:
        count, total = len(report["refunds"]), report["total"]
        wrote = f"Wrote {output}: file {file_id}, {count:,} transfer(s), {total} EUR."
        tables.print_lines([*remarks, wrote if count else "No transfer to write."])
    if not is_whole:
        raise typer.Exit(NOT_ALL_DONE)


async def _begin(
    services: Services, entity: str | None, day: date | None, remarks: list[str]
) -> str | None:
    async with services.pool.acquire() as connection:
        due, left_out, filed = await sepa_files.pending(
            connection, entity, has_billing=bool(services.billing)
        )
    for file_id in sorted({x.file_id for x in filed if x.file_id}):
        remarks.append(f"{file_id} still has pending transfers; --again {file_id} writes it again.")
    remarks += (f"{transfer.id} {why}" for transfer, why in left_out)
    if len(entities := sorted({transfer.entity for transfer in due})) > 1:
        raise CannotRun(f"a file pays from one account; give --entity {' or '.join(entities)}")
    if not due:
        return None
    return await sepa_files.make_file(services.intake, due, day, command_line_sender())


async def _found(services: Services, file_id: str) -> tuple[TransferFile, list[int]]:
    async with services.pool.acquire() as connection:
        if jsontext.is_storable(file_id) and (
            found := await transfer_files.find(connection, file_id)
        ):
            return found
    raise CannotRun(f"there is no file {file_id!r}; `refunds list` shows each transfer's file")


async def _content(services: Services, file_id: str, remarks: list[str]) -> list[Transfer]:
    async with snapshot(services.pool) as connection:
        transfers = await transfer_files.in_file(connection, file_id)
        causes = await sepa_files.not_payable(services.policy, connection, transfers)
    remarks += (f"{x} is in the file, and must not be paid: {why}." for x, why in causes.items())
    return transfers


def _write(output: Path, file: TransferFile, transfers: list[Transfer], report: SepaReport) -> None:
    from creditnotes.adapters.exports.output import whole_or_nothing
    from creditnotes.adapters.exports.sepa import pain_001

    if not all(transfer.account for transfer in transfers):
        raise CannotRun(f"{file.id} cannot be written again, as a bank account in it was erased")
    try:
        with whole_or_nothing(output) as stream:
            stream.write(pain_001(file, transfers))
    except OSError as error:
        cause = f"cannot write {output}: {error.strerror}"
        raise CannotRun(f"{cause}; mend that, and run this with --again {file.id}") from None
    report["file_id"], report["refunds"] = file.id, [transfer.id for transfer in transfers]
    report["total"] = to_major(sum(transfer.amount for transfer in transfers), "EUR")
    if over := sum(transfer.status != "pending" for transfer in transfers):
        report["remarks"].append(
            f"{over:,} of its transfers have succeeded or failed; do not give it to the bank again."
        )
