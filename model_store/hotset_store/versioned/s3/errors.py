"""Turning the S3 client's exceptions into errors that say what to do."""

import errno
import re
from typing import NamedTuple

from hotset_core.errors import UnavailableError

_STATUS = re.compile(r"status code: (\d{3})")
# The second form is a failure inside the 200 reply to DeleteObjects.
_CODE = re.compile(r"<Code>(\w+)</Code>|\(code: (\w+)\)")
_REDIRECTED = "incorrectly configured region"
_UNTRUSTED = re.compile(r"InvalidCertificate|invalid peer certificate")
# Codes that AWS's own clients retry although they may come with a 4xx, and a body cut short.
_TRANSIENT = re.compile(
    r"RequestTimeout\w*|PriorRequestNotComplete|SlowDown|\w*Throttl\w+|TooManyRequests\w*|"
    r"\w*LimitExceeded\w*|InternalError|ServiceUnavailable|OperationAborted|IncompleteBody"
)

NO_CREDENTIALS = (
    "found no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
)


class RefusedError(UnavailableError):
    """S3 is there and says no, so asking again at once will not help."""


class Action(NamedTuple):
    """A kind of request, in words, and the permissions that it takes."""

    verb: str
    permissions: str


READ = Action("read", "s3:GetObject and s3:ListBucket")
LIST = Action("list", "s3:ListBucket")
WRITE = Action("write to", "s3:PutObject")
DELETE = Action("delete from", "s3:DeleteObject")


def translate(error: Exception, action: Action, location: str) -> Exception:
    """FileNotFoundError only for a missing object, never for a missing bucket."""
    text = str(error)
    status = found[1] if (found := _STATUS.search(text)) else ""
    code = found[1] or found[2] if (found := _CODE.search(text)) else ""
    if code == "NoSuchKey":
        return FileNotFoundError(errno.ENOENT, "No such object")
    refusal = None if _TRANSIENT.fullmatch(code) else _refusal(text, status, code, action)
    opening = f"cannot {action.verb} the store at {location}"
    if refusal:
        return RefusedError(f"{opening}: {refusal}")
    return UnavailableError(f"{opening}: {_outage(error, status, code)}")


def _refusal(text: str, status: str, code: str, action: Action) -> str | None:
    if code == "NoSuchBucket":
        return "there is no such bucket"
    if code == "RequestTimeTooSkewed":
        return "this machine's clock is too far from S3's; set it right"
    if status in ("401", "403") or code == "AccessDenied":
        return (
            f"S3 refused the credentials ({code or status}); check them, and that they allow "
            f"{action.permissions}"
        )
    if _REDIRECTED in text or code == "AuthorizationHeaderMalformed":
        return "the bucket is in another region; set AWS_REGION"
    if _UNTRUSTED.search(text):
        return "its TLS certificate is not trusted; name its authority's in AWS_CA_BUNDLE"
    if status in ("400", "404", "405") or (code and not status):
        return _answered(status, code)
    return None


def _outage(error: Exception, status: str, code: str) -> str:
    if status or code:
        return _answered(status, code)
    if "/latest/api/token" in str(error).partition("\n")[0]:
        return NO_CREDENTIALS
    timed_out = isinstance(error, TimeoutError) or "TimedOut" in str(error)
    return "no answer in time" if timed_out else "the connection failed"


def _answered(status: str, code: str) -> str:
    return " ".join(filter(None, ("S3 answered", status, code)))
