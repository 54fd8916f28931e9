"""Makes the one measurement that its argument describes, and prints the result as JSON."""

import json
import resource
import sys
import warnings

from benchmarks.cases import Case
from benchmarks.measure import Bench, Result


def work(measurement: str, arguments: dict, bench: dict, address_space: int | None) -> Result:
    if address_space is not None:
        limit, most = resource.getrlimit(resource.RLIMIT_AS)
        if limit == resource.RLIM_INFINITY or address_space < limit:
            resource.setrlimit(resource.RLIMIT_AS, (address_space, most))
    warnings.simplefilter("ignore")  # a fixed number of iterations does not converge
    warnings.filterwarnings("error", "The Triton kernels failed")
    if "case" in arguments:
        arguments["case"] = Case(**arguments["case"])
    try:
        result = getattr(Bench(**bench), measurement)(**arguments)
    except ModuleNotFoundError as error:
        return {"skipped": f"{error.name} is not installed"}
    except NotImplementedError as error:
        return {"skipped": str(error)}
    fused = any(f"torchgmm._passes.{kernel}.launch" in sys.modules for kernel in ("cpu", "gpu"))
    return result | {"fused": fused}


if __name__ == "__main__":
    print(json.dumps(work(**json.loads(sys.argv[1]))))
