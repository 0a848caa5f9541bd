"""Run the best of the estimators that suit a panel."""

from dataclasses import replace

from twoway_jax.errors import ConvergenceError
from twoway_jax.estimators.auto.choice import candidates
from twoway_jax.estimators.auto.refining import bootstrap_for
from twoway_jax.estimators.bootstrap.result import refine
from twoway_jax.estimators.likelihood.mle import LikelihoodResult
from twoway_jax.estimators.method import Method, Result
from twoway_jax.preparation.dispersion import wrong_dispersion
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import ENOUGH_CLUSTERS


def _refined(result: Result, options: Options, progress: bool) -> tuple[Result, str]:
    """The result after any bootstrap that it needs, and what to say of that."""
    if (run := bootstrap_for(result, options)) is None:
        return result, ""
    assert isinstance(result, LikelihoodResult)
    try:
        return refine(result, run, progress), "a bootstrap followed, because the correction alone would leave some bias"
    except ConvergenceError as error:
        return result, f"the bootstrap that was to follow failed ({error.cause})"


def _why_cluster(result: Result, options: Options, first: FirstFit) -> str:
    """Why the model's own standard errors give way to ones clustered by unit; empty if they do not."""
    problem, trusts_model = result.problem, options.vcov == "model" and result.traits.model is not None
    if not trusts_model or problem.n_units < ENOUGH_CLUSTERS or not (ratio := wrong_dispersion(first)):
        return ""
    return (
        f"the counts' variance is {ratio:,.2f} times what the family assumes, so the standard errors are clustered by "
        f"{problem.sample.unit_name}"
    )


class Auto(Method):
    """Never a result's own method: it plans and runs the best of the others."""

    name = "auto"
    takes = ("bandwidth", "predetermined")

    @classmethod
    def settle(cls, options: Options, problem: Problem) -> Method:
        return next(candidates(options, problem)).method.plan(options, problem)

    @classmethod
    def run(cls, options: Options, first: FirstFit, progress: bool = False) -> tuple[Result, str | None]:
        failed: dict[str, ConvergenceError] = {}
        for method, reason in candidates(options, first.problem):
            try:
                result, _ = method.run(replace(options, method=method.name), first, progress)
            except ConvergenceError as error:
                failed[method.name] = error
                continue
            result, afterwards = _refined(result, options, progress)
            causes = [f"method={name!r} failed ({error.cause})" for name, error in failed.items()]
            return result, "; ".join(filter(None, [*causes, reason, afterwards, _why_cluster(result, options, first)]))
        earliest, *_ = failed.values()
        raise ConvergenceError(f"Each method that suits the panel fails ({', '.join(failed)}). The first: {earliest}")

    @classmethod
    def as_run(cls, options: Options, first: FirstFit, result: Result) -> Options:
        vcov = {"CRV1": first.problem.sample.unit_name} if _why_cluster(result, options, first) else options.vcov
        return replace(options, method=result.method.name, vcov=vcov)
