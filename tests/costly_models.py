"""A study that every kind of executor must answer alike. Under mpiexec, it prints its answer."""

import json

import numpy as np
import openmdao.api as om

import rbdo_mdao as rb


def beam():
    return om.ExecComp(
        ["g = d * r - s**2", "h = d**2 + r - c * s"], h=np.ones(2), c=np.array([1.5, 2.0])
    )


def study(executor, comm=None):
    """Return the outputs, partials and counts of searches, a system, samples and moments."""
    rel = rb.ReliabilityGroup(beam, executor=executor)
    rel.add_random("r", rb.Lognormal(mean="m", cov=0.1))
    rel.add_random("s", rb.Gumbel(mean=2, std=0.3))
    rel.add_parameter("d", val=2.0)
    rel.add_failure_mode("g", method=rb.MonteCarlo(samples=160))
    rel.add_failure_mode("h", method=rb.FORM())
    rel.add_moments("g")
    prob = om.Problem(comm=comm)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.setup()
    prob.set_val("m", 3.0)
    prob.run_model()
    names = ["g:pf", "h:beta", "g:std"]
    totals = prob.compute_totals(names, ["m", "d"], return_format="array")
    prob.cleanup()
    return [[prob.get_val(name).tolist() for name in names], totals.tolist(), vars(rel.calls)]


if __name__ == "__main__":
    from mpi4py import MPI
    from mpi4py.futures import MPICommExecutor

    with MPICommExecutor() as executor:
        if executor is not None:
            print(json.dumps(study(executor, MPI.COMM_SELF)))
