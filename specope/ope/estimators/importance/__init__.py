"""The estimators that weight logged steps by how much likelier the policy is to take them."""
