"""Real processes that start at once, as forks of one that has imported Lightning."""

import multiprocessing

context = multiprocessing.get_context("forkserver")
context.set_forkserver_preload(["torchgmm._cli.fit", "torch._dynamo", "pytest"])
