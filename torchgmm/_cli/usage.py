"""The subcommands and their flags. Those of `fit` are only described: Lightning parses them."""

import argparse
from typing import Any, NoReturn

from torchgmm import __version__

_FIT = """\
Fit a mixture, or a density head, to a table.

  torchgmm fit --data.path table.csv --model.n_components 3 --out run
  torchgmm fit --config configs/penguins_em.yaml
  torchgmm fit --ckpt_path run/last.ckpt

the run:
  --config FILE                 YAML with any of these keys. Later flags override it
  --out FOLDER                  for the model, report.html and the checkpoint (run)
  --overwrite                   replace an earlier run in that folder
  --ckpt_path FILE              resume from a checkpoint
  --seed_everything N           (0)
  --print_config                print every setting as YAML, and exit

the table:
  --data.path FILE              CSV, TSV (or .gz), .xlsx, .xls, .ods, Parquet (or a folder) or .npy
  --data.id NAME                names the rows, and comes back with predict
  --data.columns '[a,b]'        the features (every numeric column)
  --data.exclude '[a,b]'        or the columns that are none
  --data.categorical '[c]'      features to read as categories
  --data.weight NAME            how many times each row counts
  --data.error_covariance '[v]' the variance of each feature's errors, which the fit leaves out
  --data.labels NAME            classes that are known, for some or all rows
  --data.groups NAME            fit one model for each value of this column
  --data.target NAME            what a density head predicts
  --data.val_fraction F         the share of rows to hold out (0)
  --data.batch_size N
  --data.sheet NAME             of a workbook (the first)
  --data.na_values '[-99]'      more words or numbers that mean missing
  --data.bad_cells missing      take a word among numbers, such as #DIV/0!, as missing (error)
  --data.separator, --data.decimal, --data.thousands, --data.encoding,
  --data.skip_rows, --data.header     how a text file is written (worked out)

the model:
  --model.n_components K        a number, or auto (for a density head, 3)
  --model.method NAME           em, l2e (robust to outliers), gradient or variational (em)
  --model.covariance_type NAME  full, tied, diag, spherical, or an mclust code such as VEV (full).
                                auto chooses among the first four, and all among the 14 codes
  --model.rank R                of the type lowrank, for hundreds or thousands of columns
  --model.family NAME           gaussian, student_t, bernoulli, categorical, poisson,
                                negative_binomial, log_normal, gamma, beta, or with a mass at 0 as
                                in hurdle_gamma (gaussian, and for a density head auto)
  --model.noise true            a uniform background, which takes the outliers
  --model.missing marginalize   keep the rows with missing values
  --model.max_components K      the most that auto tries (until the criterion turns)
  --model.reg_covar 0           the textbook fit, with no default regularization
  --model.accelerate false      the textbook EM iteration
  --model.max_iter N, --model.tol T, --model.n_init N, --model.prior, --model.shrinkage
  --model DensityRegressor      a density head, with --model.family, --model.loss, --model.lr,
                                --model.hidden, --model.early_stopping

the Trainer, which takes all of Lightning's arguments:
  --trainer.devices N           processes (1)
  --trainer.accelerator gpu     (cpu)
  --trainer.max_epochs N, --trainer.max_time DD:HH:MM:SS, --trainer.logger true
"""

_TEXT_FLAGS = ("separator", "decimal", "thousands", "encoding")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def parser() -> argparse.ArgumentParser:
    main = _Parser(
        prog="torchgmm",
        description="Fit mixture models to tables, and use them.",
        epilog="For a start: torchgmm fit --data.path table.csv --model.n_components 3 --out run. "
        "Or give --config FILE. Each command has its own --help.",
    )
    main.add_argument("--version", action="version", version=f"torchgmm {__version__}")
    commands = main.add_subparsers(dest="command", required=True)
    commands.add_parser(
        "fit",
        help="fit a model to a table",
        usage="torchgmm fit [flags]",
        description=_FIT,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )

    about = "answer for each row of a table: its log-density, component and probabilities"
    predict = _table(_query(commands.add_parser("predict", help=about, description=about)))
    keep = "columns to copy, as in '[a,b]'. The run's id and groups always are"
    predict.add_argument("--keep", type=_names, action="extend", default=[], help=keep)

    about = "say how well the model predicts a table: its mean log-likelihood, and a head's CRPS"
    score = commands.add_parser("score", help=about, description=about)
    _table(_query(score, "a .json, .csv, .tsv or .parquet file"))
    score.add_argument("--json", dest="as_json", action="store_true", help="print JSON")
    score.add_argument("--data.weight", dest="weight", help="the column of weights (the run's)")

    about = "fill the missing values of a table with their expected values, or with draws"
    impute = _table(_query(commands.add_parser("impute", help=about, description=about)))
    impute.add_argument("--draws", type=int, help="write so many tables, numbered in a column")
    impute.add_argument("--seed", type=int, help="for the same draws each time")

    about = "draw rows from a mixture"
    sample = _query(commands.add_parser("sample", help=about, description=about))
    sample.add_argument(
        "-n", "--n", type=int, default=1000, help="how many, or for each group (1000)"
    )
    sample.add_argument("--seed", type=int, help="for the same rows each time")
    return main


def _query(
    command: argparse.ArgumentParser, out: str = "a .csv, .tsv, .parquet or .npy file"
) -> argparse.ArgumentParser:
    command.add_argument("--model", required=True, help="a run's folder, or a .safetensors file")
    command.add_argument("--out", help=f"{out} (standard output)")
    return command


def _table(command: argparse.ArgumentParser) -> argparse.ArgumentParser:
    def add(name: str, about: str, **options: Any) -> None:
        command.add_argument(f"--data.{name}", dest=name, help=about, **options)

    add("path", "matched by column name", required=True)
    add("groups", "the column of groups (the run's)")
    add("sheet", "of a workbook (the run's, or the first)")
    add("na_values", "what else means missing (the run's)", type=_list)
    add("bad_cells", "error or missing (the run's)")
    for name in _TEXT_FLAGS:
        add(name, "(the run's, or worked out)")
    add("skip_rows", "(the run's, or worked out)", type=int)
    add("header", "true or false", type=_boolean)
    return command


def _names(text: str) -> list[str]:
    return _list(text) if text.startswith("[") else [name.strip() for name in text.split(",")]


def _list(text: str) -> list[str]:
    from torchgmm._cli.config import read_list

    try:
        return read_list("it", text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).rstrip(".")) from None


def _boolean(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError("takes true or false")
    return text.lower() == "true"
