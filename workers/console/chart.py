"""The geometry of the overview's bar chart, which is drawn as SVG on the server."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

from ...domain.views import View

HEIGHT = 200


@dataclass(frozen=True)
class Chart:
    top: int
    # Each period, with the heights of its two bars as `notes_bar` and `refunds_bar`.
    periods: list[View]
    notes: int
    refunds: int
    height: int = HEIGHT


def chart_of(activity: Sequence[View]) -> Chart:
    periods = [x | {"notes": x["credit_notes"] + x["debit_notes"]} for x in activity]
    most = max(max(x["notes"], x["refunds"]) for x in periods)
    # Even, so that the middle line is a whole number too.
    round_numbers = (step * 10**power for power in count() for step in (2, 4, 6, 8, 10))
    top = next(number for number in round_numbers if number >= most)
    for period in periods:
        for name in ("notes", "refunds"):
            # One among thousands must still show.
            period[f"{name}_bar"] = period[name] and max(2, period[name] * HEIGHT // top)
    return Chart(top, periods, *(sum(x[name] for x in periods) for name in ("notes", "refunds")))
