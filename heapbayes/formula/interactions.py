"""Guards on a formula's text, before it is parsed."""

import re

from heapbayes.errors import SpecificationError
from heapbayes.validate import limits


def refuse_unbounded(text: str) -> None:
    """The parser multiplies interactions out before anything can count them."""
    bare = re.sub(r"`[^`]*`|\"[^\"]*\"|'[^']*'", "x", text)
    while (shorter := re.sub(r"(?<=[\w.])\([^()]*\)|\{[^{}]*\}", "x", bare)) != bare:
        bare = shorter
    bare = re.sub(r"%in%", "/", bare)
    if re.search(r"[~+]\s*\.\s*($|[-+*:])", bare):
        raise SpecificationError(f"The formula {text!r} has a '.'. List the covariates by name.")

    def terms(part: str) -> float:
        """An upper limit for a part without brackets, in which #n stands for n terms."""
        total = 0.0
        for summand in re.split(r"[-+]", part):
            product = 1.0
            for factor in re.split(r"[*:/]", re.sub(r"\*\*", "^", summand)):
                base, *powers = factor.split("^")
                size = float(base.strip()[1:]) if re.fullmatch(r"\s*#\d+\s*", base) else 1.0
                for power in powers:
                    whole = min(int(power), 50) if power.strip().isdecimal() else 50
                    size = min(max(size, 1.5) ** whole, 1e9)
                product = min(product * (size + ("*" in summand.replace("**", ""))), 1e9)
            total += product
        return total

    while (shorter := re.sub(r"\(\s*(\d+)\s*\)", r"\1", bare)) != bare:
        bare = shorter
    while (shorter := re.sub(r"\(([^()]*)\)", lambda m: f"#{terms(m[1]):.0f}", bare)) != bare:
        bare = shorter
    if terms(bare.rpartition("~")[2]) > limits.MAX_PARSED_TERMS:
        raise SpecificationError(
            f"The formula {text[:80]!r} has far too many interactions; the limit is "
            f"{limits.MAX_DESIGN_COLUMNS:,} columns. For a power of one variable, write I(x**2)."
        )
