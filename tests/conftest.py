import torch

# The networks are tiny, and the suite runs one worker on each core.
torch.set_num_threads(1)
