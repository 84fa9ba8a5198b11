"""Bad input exits 2 with its place and its cure, before any worker starts and with nothing written."""

import pytest
from support import files_in, invoke

NPI, LEASE = "consortium/job.toml", "lease/job.toml"
SCHEDULE, SEGMENTS = "consortium/schedule.csv", "lease/segments.csv"
TOP = 'model = "npi"'


@pytest.fixture
def refused(here, monkeypatch):
    monkeypatch.setattr("npi_dist.clusters.choice.Cluster.start", lambda *_: pytest.fail("a cluster started"))

    def check(arguments, *phrases):
        before = files_in(here), set(here.iterdir())
        outcome = invoke(*arguments)
        assert (outcome.exit_code, outcome.stdout) == (2, "")
        assert all(phrase in outcome.stderr for phrase in phrases), outcome.stderr
        assert (files_in(here), set(here.iterdir())) == before

    return check


@pytest.mark.parametrize(
    ("file", "old", "new", "place", "cure"),
    [
        (NPI, TOP, TOP + "\ncorelation = 0.3", "job.toml, corelation: unknown key", "Did you mean 'correlation'?"),
        (NPI, TOP, TOP + "\ncorrelation = 25", "job.toml, correlation: 25 is out of range", 'write 0.25 or "25%"'),
        (NPI, TOP, TOP + "\ncorrelation = nan", "correlation: NaN is not a finite number", "Give"),
        (NPI, TOP, TOP + "\ncorrelation = true", "correlation: True is not a number", "Write"),
        (NPI, TOP, TOP + "\ncorrelation = 25%", "line 3", "need straight quotes"),
        (NPI, TOP, TOP + "\nlevels = [99, 0.9]", "levels #1: 99 is out of range", "0.99"),
        (NPI, TOP, TOP + "\nlevels = [1]", "levels: a level must lie strictly", "0.999"),
        (NPI, TOP, TOP + '\nsensitivity = "no"', "sensitivity", "true or false"),
        (LEASE, "factor_variance = 2", 'engine = "exact"', "engine", "Use 'simulation'"),
        (NPI, TOP, TOP + "\nsweep = { correlation = [0.1] }", "does not support `sweep`", "--set"),
        (NPI, TOP, TOP + "\nblock_size = 1", "100,000,000 blocks", "raise `block_size`"),
        (NPI, TOP, "", "job.toml, model: missing", "'npi' or 'creditrisk+'"),
        (NPI, TOP, 'model = "NPI"', "model", "Did you mean 'npi'?"),
        (NPI, "1e8", "1.5", "scenarios: 1.5 is not a whole number", "Give"),
        (NPI, "1e8", "1e30", "scenarios: 1e+30 is out of range", "Give a value from 1 to"),
        (NPI, "North = 0.5", "North = 0.4", "deals #1 (narrowbody), shares: the shares sum to 0.9", "sum to 1"),
        (NPI, "North = 0.5", "Nort = 0.5", "shares, Nort: unknown insurer", "Did you mean 'North'?"),
        (NPI, 'sp = "A+"', 'sp = "A++"', "insurers #1 (North), sp: 'A++' is not a rating of S&P", "Use one of AAA"),
        (NPI, 'sp = "A+"', 'sp = "D"', "(North), sp: 'D' means default", "Take the insurer out"),
        (NPI, 'sp = "A+"', 'sp = "NR"', "'North' has no rating", "pd_strength"),
        (NPI, 'sp = "A+"', 'moody = "A1"', "(North), moody: unknown key", "Did you mean 'moodys'?"),
        (NPI, '"East"', '"North"', "insurers #2 (North), name: 'North' is a duplicate", "once"),
        (NPI, '"narrowbody"', '"total"', "deals #1 (total), name", "another name"),
        (NPI, '"narrowbody"', '"a\\u001b[2J"', "a\\x1b[2J", "Remove it"),
        (NPI, "[[deals]]", "[deals]", "deals: this must be a table", "[[double brackets]]"),
        (NPI, "[[deals]]", "[[deals]]\nseed = 1", "seed: unknown key", "belongs at the top"),
        (NPI, "schedule.csv", "schedules.csv", "schedules.csv: no such file", "Did you mean 'schedule.csv'?"),
        (SCHEDULE, "value_AAA", "x", "schedule.csv, row 1: the column value_AAA is missing", "Add it"),
        (SCHEDULE, "0.00693973", "NaN", "schedule.csv, row 3, column pd: 'NaN' is not a number", "Write"),
        (SCHEDULE, "0.00693973", "", "schedule.csv, row 3, column pd: missing", "Give"),
        (SCHEDULE, "0.00693973", "0.9", "schedule.csv: the column pd sums to", "not the cumulative PD"),
        (SCHEDULE, "\n2,", "\n49,", "row 4, column period: there is a gap: period 2", "Count from 1"),
        (SEGMENTS, "\nB,", "\nA,", "segments.csv, row 3, column name: 'A' is a duplicate", "once"),
        (SEGMENTS, "0.0199", "1.99", "row 3, column pd", "write 0.0199"),
        (SEGMENTS, "0.355", "", "row 3, column weight: missing", "`weight` or `pd_std`"),
        (SEGMENTS, "8.722", "6136", "row 3, column loss_mu", "natural log"),
        (SEGMENTS, "7.864", "", "row 3, column gain_mu: missing", "can end in a gain"),
        (LEASE, "factor_variance = 2", "factor_variance = -1", "factor_variance: -1 is out of range", "from 0"),
        (LEASE, "factor_variance = 2", "years = 3", "years", "Use 1"),
    ],
)
def test_bad_jobs(here, refused, file, old, new, place, cure):
    text = (here / file).read_text()
    assert old in text
    (here / file).write_text(text.replace(old, new, 1))
    refused(["submit", f"{file.split('/')[0]}/job.toml"], place, cure)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("rating,1,2\na,0.02,0.01", "row 2, column 2: the PD falls with time"),
        ("rating,1,2\nbbb,0.01,0.02\na,0.01,0.03", "row 2, column 2: bbb has a lower PD than a"),
        ("rating,1,2\na,0.5,1.2", "row 2, column 2: 1.2 is out of range"),
        ("rating,1,2\na,0.1,\nb,0.2,0.3", "row 2, column 2: missing"),
        ("rating,1\nq,0.1", "row 2, column rating: 'q' is not a PD strength"),
        ("rating,one\na,0.1", "the table has no years"),
        ("rating,1\na+,0.1\na,0.1\na-,0.1", "no row for bbb, which North needs in the downgrade case"),
    ],
)
def test_bad_pd_tables(here, refused, table, message):
    (here / "consortium/pd.csv").write_text(table)
    refused(["submit", NPI, "--set", "pd_table=pd.csv"], message)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["submit", "absent.toml"], "absent.toml: no such file"),
        (["submit", "lease"], "lease: this is not a file"),
        (["submit", NPI, "--scenarios", "many"], "--scenarios, scenarios: 'many' is not a number"),
        (["submit", NPI, "--seed", "-1"], "--seed, seed: -1 is out of range"),
        (["submit", NPI, "--set", "correlation"], "KEY=VALUE"),
        (["submit", NPI, "--set", "correlation=25"], "--set, correlation: 25 is out of range"),
        (["submit", NPI, "--set", "deals.narrow.coverage_months=1"], "Did you mean 'narrowbody'?"),
        (["submit", LEASE, "--set", "segments.A.pd=0.1"], "changed in that file"),
        (["submit", NPI, "--workers", "0"], "--workers: 0 is out of range"),
        (["submit", NPI, "--cluster", "locl"], "Did you mean 'local'?"),
        (["submit", NPI, "--out", "s3://bucket/run"], "keeps stores on disk"),
        (["submit", NPI, "--out", "lease", "--overwrite"], "never replaced"),
        (["submit", NPI, "--out", ".", "--overwrite"], "never replaced"),
        (["show", "absent"], "absent: no such store"),
        (["reduce", "lease"], "lease: this is not an npi-dist store"),
        (["init", "nip", "new"], "Use npi, creditrisk+"),
        (["init", "npi", "lease"], "never replaced"),
    ],
)
def test_bad_arguments(refused, arguments, message):
    refused(arguments, message)
