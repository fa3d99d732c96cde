"""The loop's solve where X is confounded: two-stage least squares, its interval and its doubts."""
