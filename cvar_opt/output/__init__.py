"""Results for people and programs: terminal tables, JSON, CSV, figures and the report."""
