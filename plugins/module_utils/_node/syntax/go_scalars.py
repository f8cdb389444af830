"""What k3s makes of an unquoted YAML scalar: Go's yaml.v2 gives it a type, and k3s prints that."""

from __future__ import annotations

import decimal
import math
import re

_WORDS = {
    spelling: printed
    for printed, words in {"true": "y yes true on", "false": "n no false off", "": "~ null"}.items()
    for word in words.split()
    for spelling in (word, word.capitalize(), word.upper())
}
_WORDS.update({f".{word}": "NaN" for word in ("nan", "NaN", "NAN")})
_WORDS.update({f"{sign}.{word}": f"{sign or '+'}Inf" for sign in ("", "+", "-") for word in ("inf", "Inf", "INF")})
_INTEGERS = ((r"0[xX]([0-9a-fA-F]+)", 16), (r"0[bB]([01]+)", 2), (r"0[oO]?([0-7]+)", 8), (r"(0|[1-9][0-9]{0,19})", 10))
_FLOAT = re.compile(r"[-+]?(?:\.[0-9]+|[0-9]+(?:\.[0-9]*)?)(?:[eE][-+]?[0-9]+)?")


def as_go_prints(scalar: str) -> str:
    if scalar in _WORDS:
        return _WORDS[scalar]
    digits = scalar.replace("_", "") if re.match(r"[-+0-9]", scalar) else scalar
    for pattern, base in _INTEGERS:
        match = re.fullmatch(f"([-+]?){pattern}", digits)
        if match:
            number = int(match[1] + match[2], base)
            if -(2**63) <= number < (2**63 if match[1] else 2**64):
                return str(number)
    if _FLOAT.fullmatch(digits) and math.isfinite(float(digits)):
        return _shortest(float(digits))
    return scalar


def _shortest(number: float) -> str:
    exact = decimal.Decimal(repr(number)).normalize()
    if not number or -4 <= exact.adjusted() < 6:
        return f"{exact:f}"
    mantissa, __, exponent = f"{exact:e}".partition("e")
    return f"{mantissa}e{int(exponent):+03d}"
