"""Check the user's own code in a model: when it is fitted, and whenever a fit runs it again."""

from typing import cast

from stgp._warnings import warn
from stgp.engine.form import ProgramForm
from stgp.engine.probing import describe_change, describe_rederived, probe
from stgp.workflow.model import Model
from stgp.workflow.protocols import Form
from stgp.workflow.serialization import UnsavedPrior

_WRONG = "This fit's predictions are wrong."


class Reviewed(Model):
    """A model whose program, or whose kernel's class, may be the user's own code."""

    _has_own_program = False

    def _review(self, form: Form, *, is_new: bool) -> None:
        assert isinstance(form, ProgramForm)
        if not (self._has_own_program or form.dependence.key.kernels):
            return
        statistic, fingerprint = probe(form)
        mistake = statistic if self._has_own_program else None
        if mistake is not None and is_new:
            raise ValueError(mistake)
        form.may_pad = statistic is None
        # A prior that a file could not hold has a stand-in, under which the probe differs.
        if not any(isinstance(prior, UnsavedPrior) for prior in self._priors.values()):
            fitted = form.choices.setdefault("fingerprint", fingerprint)
            mistake = mistake or describe_change(cast(dict[str, float], fitted), fingerprint)
        if mistake is not None:
            warn(f"{_WRONG} {mistake}")

    def _recheck(self, form: Form) -> None:
        assert isinstance(form, ProgramForm)
        if "fingerprint" not in form.choices:
            return
        form.retrace()
        if (change := describe_rederived(form)) is not None:
            warn(f"{_WRONG} {change}")
        else:
            self._review(form, is_new=False)
