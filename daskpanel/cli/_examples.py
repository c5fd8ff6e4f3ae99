"""The example that ends each command's help. The tests run them all on the repository's simulated files."""

_FUNDS = "data/simulated_funds.csv --unit fund --time month"
_FRENCH = "--french data/simulated_factors.csv"
_SIZE = f'--y ret --x "lag(log(tna))" {_FRENCH}'
_FACTORS = "--factors mktrf,smb,hml,umd"
_FORMULA = '"ret ~ lag(log(tna)) | fund + month"'

# The words after the command, a line at a time.
EXAMPLES = {
    "import": ["data/simulated_funds.csv funds.zarr", "--unit fund --time month"],
    "info": [_FUNDS],
    "describe": [_FUNDS, '--terms "ret,log(tna)"'],
    "correlate": [_FUNDS, '--terms "ret,lag(ret),lag(log(tna))"'],
    **{name: [_FUNDS, _SIZE, _FACTORS] for name in ("one-step", "two-step", "recursive-iv")},
    "fund-scale": [_FUNDS, _SIZE, f"{_FACTORS} --out size.html"],
    "bank-scale": ["data/simulated_fdic.csv --bank SIM007 --plot bank.png"],
    "ols": [_FUNDS, '--y ret --x "lag(log(tna))" --absorb unit,time --cluster unit'],
    "feols": [_FORMULA, _FUNDS, "--cluster fund --out table.tex"],
    "binscatter": [_FORMULA, _FUNDS, "--bins 10 --plot bins.png"],
    "fama-macbeth": [_FUNDS, '--y ret --x "lag(log(tna))"'],
    "portfolios": [_FUNDS, '--returns ret --by "lag(tna)" --groups 3', f"{_FRENCH} --factors mktrf"],
    "local-poly": [_FUNDS, '--y ret --x "lag(log(tna))" --plot curve.png'],
    "unit-ols": [_FUNDS, f"--y ret --x mktrf {_FRENCH}", "--out betas.csv"],
    "ivx": [_FUNDS, '--y ret --x "lag(log(tna))"'],
    "coef-quantiles": [_FUNDS, f"--y ret --x mktrf {_FRENCH}", "--tau 0.1,0.5,0.9"],
    "timing": [
        _FUNDS,
        f"--y ret {_FRENCH} --tau 0.1,0.5,0.9",
        "--daily data/simulated_daily_market.csv",
        "--liquidity data/simulated_liquidity.txt --history 12",
    ],
    "luck-test": [_FUNDS, f"--y ret {_FRENCH}", _FACTORS],
    "overlap-ols": [_FUNDS, f"--y ret --x mktrf {_FRENCH}", "--longest 10"],
    "compile": [""],
    "demo": ["my-demo"],
    "replicate": ["cluster-size --reps 20"],
}


def example(command: str) -> str:
    lines = " \\\n      ".join(EXAMPLES[command])
    place = ", on the simulated files in a clone's data folder" * ("data/" in lines)
    return f"example{place}:\n  daskpanel {command} {lines}".rstrip()
