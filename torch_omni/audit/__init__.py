"""Find the groups for which an existing model's score is miscalibrated.

The audit itself is `torch_omni.audit.run.audit`. It is not imported here, so that reading
`AuditConfig` does not load torch.
"""

from torch_omni.audit.config import AuditConfig

__all__ = ["AuditConfig"]
