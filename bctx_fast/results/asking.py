"""A forest's questions and the importance of its signals, as tables."""

from bctx_fast.features.questions import Questions
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.results.conditions import question_words
from bctx_fast.results.units import Subject
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd

_QUESTION_COLUMNS = ["tree", "level", "signal", "threshold", "gain", "question", "forecasts"]


def questions_of(tracker: Tracker, subject: Subject) -> "pd.DataFrame":
    """The table of `Fit.questions`."""
    rows = []
    for member in range(len(tracker.members())):
        view = tracker.tree(member)
        if not isinstance(view.contexts, Questions):
            raise InputError("Only a BCTForest learns questions. For this fit, see thresholds and summary().")
        for level, question in enumerate(view.contexts.questions, 1):
            signal = subject.named(question.signal)
            threshold = subject.measure(question.form, question.threshold)
            in_words = question_words(question, subject)
            rows.append((member, level, signal, threshold, question.gain, in_words, view.description))
    return pd.DataFrame(rows, columns=_QUESTION_COLUMNS).astype({"threshold": float, "gain": float})


def importance_of(questions: "pd.DataFrame") -> "pd.Series":
    """Each signal's share of the positive gains, largest first."""
    gains = questions["gain"].clip(lower=0).groupby(questions["signal"]).sum()
    if not gains.sum():
        gains = pd.Series({"none": 1.0}).rename_axis("signal")
    return (gains / gains.sum()).sort_values(ascending=False, kind="stable").rename("importance")
