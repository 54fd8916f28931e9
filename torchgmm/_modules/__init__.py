"""The `nn.Module`s: thin holders of parameters, and the checks on what users hand them."""
