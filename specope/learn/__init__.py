"""What every learner needs, once. Nothing here knows of logs, policies or instruments."""
