"""A run's or an audit's summary as a page, as pictures and as a few lines of text."""

from torch_omni.report.page import main_pictures, write_report
from torch_omni.report.text import spreadsheet_safe
from torch_omni.report.verdicts import text_summary, verdict

__all__ = ["main_pictures", "spreadsheet_safe", "text_summary", "verdict", "write_report"]
