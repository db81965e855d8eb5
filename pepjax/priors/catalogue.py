"""The priors by name, for saved fits and the command line."""

import inspect
from typing import Any

from pepjax.priors.base import Prior
from pepjax.priors.closed_form import BIC, GPrior
from pepjax.priors.hyper_g import HyperG, HyperGN
from pepjax.priors.ibf import EIBF, IBF
from pepjax.priors.intrinsic import Intrinsic
from pepjax.priors.jpep import JEPP, JPEP
from pepjax.priors.local_eb import LocalEB
from pepjax.priors.lpep import LPEP
from pepjax.priors.non_local import PIMOM, PMOM
from pepjax.priors.robust import Robust
from pepjax.priors.zellner_siow import ZellnerSiow
from pepjax.priors.zpep import ZPEP

_PEP = JPEP, ZPEP, JEPP, Intrinsic, IBF, EIBF, LPEP
_RIVALS = GPrior, HyperG, HyperGN, ZellnerSiow, Robust, LocalEB, BIC, PMOM, PIMOM

PRIORS: dict[str, type[Prior]] = {kind.__name__: kind for kind in (*_PEP, *_RIVALS)}


def arguments(setting: Any) -> dict[str, Any]:
    """What would make this prior, or this integration, again."""
    names = list(inspect.signature(type(setting).__init__).parameters)[1:]
    return {name: getattr(setting, name) for name in names}
