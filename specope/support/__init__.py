"""Tools that know nothing of logs, policies or estimators."""
