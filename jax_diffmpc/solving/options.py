"""The options that `MPC` and `NLPSolver` share."""

from dataclasses import dataclass
from typing import Literal

from jax_diffmpc.calls.engine import Settings
from jax_diffmpc.nominal.interface import Nominal
from jax_diffmpc.status import Status
from jax_diffmpc.validation import check_choice, check_count, check_positive, describe


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """See the table of options in docs/api.md."""

    tol: float = 1e-8
    max_iter: int = 200
    hessian: Literal["auto", "exact", "gauss_newton"] = "auto"
    rti: bool = False
    qp_solver: Literal["auto", "simd", "hpipm"] = "auto"
    threads: int | None = None
    on_failure: Literal["nan", "zero", "raise"] = "nan"
    autodiff: Literal["both", "reverse"] = "both"
    max_grad_norm: float | None = None
    transport: Literal["auto", "callback", "ffi"] = "auto"
    nominal: Nominal | None = None

    def _check_options(self) -> None:
        check_positive("tol", self.tol)
        if check_count("max_iter", self.max_iter, 0) > 100_000_000:
            raise ValueError(f"max_iter must be at most 100000000, but got {self.max_iter}.")
        check_choice("hessian", self.hessian, ("auto", "exact", "gauss_newton"))
        check_choice("qp_solver", self.qp_solver, ("auto", "simd", "hpipm"))
        check_choice("on_failure", self.on_failure, ("nan", "zero", "raise"))
        check_choice("autodiff", self.autodiff, ("both", "reverse"))
        check_choice("transport", self.transport, ("auto", "callback", "ffi"))
        if self.rti not in (True, False):
            raise TypeError(f"rti must be True or False, but got {describe(self.rti)}.")
        if self.threads is not None and check_count("threads", self.threads, 1) > 4096:
            raise ValueError(f"threads must be at most 4096, but got {self.threads}.")
        if self.max_grad_norm is not None:
            check_positive("max_grad_norm", self.max_grad_norm)
            if self.autodiff != "reverse":
                raise ValueError('max_grad_norm is not linear, so it needs autodiff="reverse".')
        if self.nominal is not None and not isinstance(self.nominal, Nominal):
            raise TypeError(
                "nominal must be a dm.Ipopt(...) or a dm.acados.Solver(...), "
                f"but got {describe(self.nominal)}."
            )


def native_settings(options: Options) -> Settings:
    messages = tuple(f"{status.name}. {status.message}" for status in Status)
    return Settings(
        tol=float(options.tol),
        max_iter=int(options.max_iter),
        hessian=options.hessian,
        rti=bool(options.rti),
        zero_on_failure=options.on_failure == "zero",
        hpipm=options.qp_solver == "hpipm",
        failure_messages=messages if options.on_failure == "raise" else (),
        threads=int(options.threads or 0),
    )
