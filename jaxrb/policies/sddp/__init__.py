"""The policy sddp. Start at `policy.py`."""

from jaxrb.policies.sddp.policy import DEFINITION

__all__ = ["DEFINITION"]
