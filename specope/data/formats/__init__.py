"""One module for each way of storing a log. `load_dataset` chooses among them."""
