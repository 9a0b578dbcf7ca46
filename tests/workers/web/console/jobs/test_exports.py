import io
import zipfile

from creditnotes.adapters.exports import datev
from tests.builders import goodwill
from tests.workers.web.console.visitor import Visitor, gateway

ENTITIES = {"default": {"currency": "EUR"}}
LEDGER = {
    "datev": {"consultant": 29098, "client": 55003},
    "accounts": {"customer_credit": 1701, "sales_returns": 8700},
}
MAY = {"from": "2026-05-01", "to": "2026-05-31"}


async def test_datev_and_the_roll_forward(installation, driver_with, monkeypatch):
    driver = await driver_with(entities=ENTITIES)
    await driver.set_clock("2026-05-10T12:00:00Z")
    await driver.send(goodwill("-12.50", currency="EUR"), goodwill("-30.00", currency="EUR"))
    async with gateway(installation, entities=ENTITIES, ledgers={"default": LEDGER}) as app:
        visitor = Visitor(app)
        await visitor.sign_in()
        assert "DATEV" in (await visitor.open("exports")).text

        def download(name):
            return visitor.client.get("/console/export", params=MAY | {"name": name})

        assert "42.50" in (await download("rollforward")).text
        batch = await download("datev")
        assert 'filename="EXTF_' in batch.headers["content-disposition"]
        _, columns, *bookings = batch.content.decode("cp1252").splitlines()
        assert "BU-Schlüssel" in columns
        assert [x.split(";")[0] for x in bookings] == ["12,50", "30,00"]
        assert "first and its last day" in (await visitor.open("export", name="datev")).text

        monkeypatch.setattr(datev, "MAX_BOOKINGS", 1)
        assert len(zipfile.ZipFile(io.BytesIO((await download("datev")).content)).namelist()) == 2


async def test_datev_is_not_offered_until_it_is_set_up(operator):
    assert "DATEV" not in (await operator.open("exports")).text
    assert "set up for DATEV" in (await operator.open("export", name="datev", **MAY)).text
