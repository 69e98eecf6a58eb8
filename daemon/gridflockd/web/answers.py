"""What every route shares: JSON out, and the bounds on what is asked."""

import orjson
from fastapi import Response

MAX_PAGE = 1000
MAX_OFFSET = 100_000_000
MAX_TEXT = 256


def json_answer(content: object, status: int = 200) -> Response:
    body = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
    return Response(body, status, media_type="application/json")
