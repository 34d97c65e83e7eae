"""Background work on the log: retention, purge, compaction, and the janitor that paces them."""
