"""The driver of a fit, from a plan and rows to a result. It knows no `nn.Module`."""
