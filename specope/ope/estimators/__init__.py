"""The built-in estimators, one module or folder each. `registry` lists them."""
