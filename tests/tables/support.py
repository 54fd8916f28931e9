from torchgmm._tables.opening import open_source
from torchgmm._tables.table import choose


def open_table(path, columns=None, *, extra=(), categorical=None, **options):
    return choose(path, open_source(path, **options), columns, extra=extra, categorical=categorical)
