from countmix.design import intake
from countmix.design.design import Design


def design_of(formula, data, **options):
    """Its warnings are not raised, but are in `notes`."""
    return Design(intake.gather(formula, data, {}, **{"family": "poisson"} | options))
