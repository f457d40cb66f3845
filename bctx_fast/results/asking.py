"""What a forest asks, as tables."""

from bctx_fast.features.questions import Questions
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.words import answer, shown_threshold
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd

_QUESTION_COLUMNS = ["tree", "level", "signal", "threshold", "gain", "question", "forecasts"]


def questions_of(tracker: Tracker) -> "pd.DataFrame":
    rows = []
    for member in range(len(tracker.members())):
        view = tracker.tree(member)
        if not isinstance(view.contexts, Questions):
            raise InputError("Only a BCTForest learns questions. For this fit, see thresholds and summary().")
        for level, (_, cut, gain, signal, form) in enumerate(view.contexts.questions, 1):
            rows.append(
                (
                    member,
                    level,
                    signal,
                    shown_threshold(form, cut),
                    gain,
                    answer(signal, form, cut, None),
                    view.description,
                )
            )
    return pd.DataFrame(rows, columns=_QUESTION_COLUMNS).astype({"threshold": float, "gain": float})


def importance_of(questions: "pd.DataFrame") -> "pd.Series":
    gains = questions["gain"].clip(lower=0).groupby(questions["signal"]).sum()
    gains = gains if gains.sum() else pd.Series({"none": 1.0}).rename_axis("signal")
    return (gains / gains.sum()).sort_values(ascending=False, kind="stable").rename("importance")
