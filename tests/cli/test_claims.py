"""The papers' claims."""

from fracjax.cli import claims
from fracjax.jobs import shipped


def test_claims_are_data_that_can_fail():
    every = [claim for name in shipped.PAPERS for claim in claims.paper(name)["claims"]]
    assert {claim["check"] for claim in every} == set(claims.CHECKS)
    assert all(claim["job"].split()[0] in shipped.job_names() for claim in every)
    claim = {
        "where": "Here",
        "says": "{verdict} at {order}",
        "check": "stability",
        "job": "charif/fig6",
        "near": [8, 5],
    }
    stated, finding = claims.examined(**claim, order=0.8, verdict="stable")
    assert stated == "Here: stable at 0.8" and finding.holds and "(7.5, 5)" in finding.computed
    assert not claims.examined(**claim, order=0.82, verdict="stable")[1].holds
