"""Job files: every step from the raw files to the report, safe to run again. `docs/jobs.md` describes the format."""

from glskf_dist.jobs.quality import QualityError
from glskf_dist.jobs.schema import load_job
from glskf_dist.jobs.steps import run_job

__all__ = ["QualityError", "load_job", "run_job"]
