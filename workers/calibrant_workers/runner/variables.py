"""The environment variables that a model gets, and those that must not show in its errors."""

import os
import re
from dataclasses import replace
from fnmatch import fnmatchcase

from calibrant_core.redaction import is_service_setting, looks_secret, redacted, service_secrets
from calibrant_core.runs import Failure

_SETTING = "CALIBRANT_MODEL_SECRETS"
_ONE_THREAD = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMEXPR_NUM_THREADS"),
    "VECLIB_MAXIMUM_THREADS",
)
_OF_THE_INSTALLER = re.compile(r"(?i)(uv|pip)_.*|.*_proxy")


class Variables:
    def __init__(self, serves_others: bool):
        """A server's or worker's secrets are its operator's. A user's own models get the user's."""
        ours = service_secrets()
        own = {k: v for k, v in os.environ.items() if not is_service_setting(k, v, ours)}
        secrets = {name: value for name, value in own.items() if looks_secret(name, value)}
        allowed = os.environ.get(_SETTING, "").replace(",", " ").split() if serves_others else ["*"]
        self.withheld = {n for n in secrets if not any(fnmatchcase(n, each) for each in allowed)}
        self.for_the_installer = sorted(filter(_OF_THE_INSTALLER.fullmatch, self.withheld))
        """These reach a runner, which drops them before it loads the model."""
        self._values = {value for value in secrets.values() if not os.path.exists(value)}
        own = {
            k: v for k, v in own.items() if k not in self.withheld or k in self.for_the_installer
        }
        if paths := own.get("PYTHONPATH"):
            own["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, paths.split(os.pathsep)))
        # A fixed hash seed gives sets of text the same order in every runner.
        self.of_a_runner = dict.fromkeys(_ONE_THREAD, "1") | own | {"PYTHONHASHSEED": "0"}

    def hidden_in(self, text: str) -> str:
        return redacted(text, self._values)

    def fit_to_store(self, failure: Failure) -> Failure:
        """Without the value of any secret, and with advice if it names one that was withheld."""
        message, detail = self.hidden_in(failure.message), self.hidden_in(failure.detail)
        if wanted := sorted(self.withheld & set(re.findall(r"\w+", f"{message} {detail}"))):
            message = (
                f"{message.rstrip('.')}. The variable {wanted[0]} looks like a secret, so models "
                f"do not get it unless the worker's {_SETTING} names it."
            )
        return replace(failure, message=message, detail=detail)
