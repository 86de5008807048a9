from dpqr_torch.cli import script

script()
