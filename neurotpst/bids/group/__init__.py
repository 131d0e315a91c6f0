"""The group level: the cohort's tables and page."""
