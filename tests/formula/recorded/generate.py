"""Generate formulas, and record what R's model.matrix makes of them.

Run `python -m tests.formula.recorded.generate [count] [seed] [path]`. It needs Rscript with jsonlite.
"""

import random
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent


def simulated_data():
    rng, row = np.random.default_rng(0), np.arange(120)
    return pd.DataFrame(
        {
            "y": row % 5,
            "x": rng.uniform(1, 9, 120).round(3),
            "t": rng.uniform(0.5, 4, 120).round(3),
            "z.1": rng.normal(size=120).round(3),
            "k": rng.permutation(row % 6),
            "f": np.array(list("abc"))[row % 3],
            "h": np.array(list("uv"))[row // 3 % 2],
            "flag": rng.random(120) < 0.5,
            "day": (pd.Timestamp("2021-01-01") + pd.to_timedelta(row * 3, "D")).strftime(
                "%Y-%m-%d"
            ),
        }
    )


class Writer:
    """Operators are joined without regard to precedence, so that the reader must supply it."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice

    def number(self, depth):
        if depth == 0:
            return self.pick(["x", "t", "k", "z.1", "`x`", "x", "t", "2", "3L", "0.5", "1e1"])
        a, b = self.number(depth - 1), self.number(self.random.randrange(depth))
        test = self.condition(self.random.randrange(depth))
        sign = self.pick(["+", "-", "*", "/", "+", "-", "*"])
        return self.pick(
            [
                *[f"{a} {sign} {b}", f"({a} {sign} {b})", f"{a}{sign}({b})"] * 2,
                *[f"-{a}", f"({a})^2", f"{a}^2", f"t^({a})", f"x^-1 {sign} {a}", f"{a} * 2^t^0.5"],
                *[
                    f"x^(1/3) {sign} {a}",
                    f"{a} {sign} k %% 4",
                    f"{a} {sign} -k %/% 2",
                    f"k**2 + {a}",
                ],
                *[f"({test}) {sign} ({a})", f"({test}) + flag", f"flag - ({test})", f"-({test})"],
                *[f"log(abs({a}) + 1, 2)", f"log(t, base = 10) + {a}", f"sqrt(abs({a}))"],
                *[f"pmin({a}, 4)", f"pmax({a}, {b}, 1)", f"ifelse({test}, {a}, {b})"],
                *[f"as.numeric({test})", f"exp({test})", f"sin(2*pi*({a})/7)", f"{a} - mean(x)"],
                *[f"round(t, 1) + {a}", f"ceiling(x) - {a}", f"as.integer(z.1 * 3) + {a}"],
                *[f"as.numeric(factor(f)) * {a}", f"{a} / sd(t)", f"{a} - min(x, t)"],
                f"as.numeric(as.Date(day) - as.Date('2021-03-01')) / 100 + {a}",
            ]
        )

    def condition(self, depth):
        if depth == 0:
            return self.pick(
                [
                    *["x > 5", "t <= 2", "k == 3", "z.1 < -0.2", "flag", "f != 'a'", 'h == "u"'],
                    *["f %in% c('a', 'c')", "k %in% 1:3", "k %% 2 == 1", "x - 1 >= t * 2"],
                    *["as.Date(day) + 7 > as.Date('2021-06-01')", "flag == TRUE"],
                ]
            )
        a, b = self.condition(depth - 1), self.condition(self.random.randrange(depth))
        return self.pick(
            [f"{a} & {b}", f"{a} | {b}", f"!{a}", f"!({a})", f"({a} | {b})", f"xor({a}, {b})"]
        )

    def factor(self):
        return self.pick(
            [
                *["x", "t", "z.1", "f", "h", "f", "h", "log(x)", "scale(t)", "factor(k)"],
                *["as.factor(k %% 3)", "poly(x, 2)", "poly(t, 2, raw = TRUE)", "ns(x, 3)"],
                *["ns(t, knots = c(1, 2.5))", "ns(x, df = 2)", "cut(x, 3)", "ordered(f)"],
                *["cut(t, c(0, 1, 2.5, Inf), right = FALSE)", "interaction(f, h)", "I((x - 5)^2)"],
                "cut(x, quantile(x), include.lowest = TRUE)",
                "cut(x, breaks = seq(0, 9, by = 3), labels = c('low', 'mid', 'high'))",
                "factor(f, c('c', 'a', 'b'))",
                "factor(h, levels = c('v', 'u'), labels = c('late', 'early'))",
                "relevel(factor(f), ref = 'b')",
                "scale(x, center = FALSE)",
                "poly(as.numeric(as.Date(day)), 2)",
                "splines::ns(z.1, 2, Boundary.knots = c(-1, 1))",
                "paste(h, k > 2)",
            ]
        )

    def terms(self):
        a, b, c = self.random.sample(["x", "t", "z.1", "f", "h", "factor(k %% 2)", "log(k + 1)"], 3)
        return self.pick(
            [
                *[f"{a} * {b}", f"{a} / {b}", f"{a} %in% {b}", f"{a}:{b}", f"({a} + {b} + {c})^2"],
                *[f"{a} * {b} * {c} - {a}:{b}:{c}", f"({a} + {b}) / {c}", f"{a} * ({b} + {c})"],
                *[f"{a} + {b} %in% {a} + {c}", f"{a} * {b} %in% {c}", f"0 + {a} + {b}:{c}"],
                *[f"{a} * {b} - 1", f"-1 + {a}:{b}", f"{a} + {b} + {c} - ({b} + {c} - {c})"],
                *[f"{a} / {b} / {c}", "(x + t) %in% f", f"{a} + (x > 5)", f"{a} * (k < 2 & flag)"],
            ]
        )

    def formula(self):
        return "y ~ " + self.pick(
            [
                *[f"I({self.number(self.pick([1, 2, 3]))})"] * 4,
                *[f"I({self.condition(self.pick([1, 2, 3]))})"] * 2,
                *[self.terms()] * 2,
                self.factor(),
                f"{self.factor()} {self.pick('+*')} {self.pick(['k', 'I(k > 2)'])}",
            ]
        )


def record(count=500, seed=0, path=HERE / "model_matrices.jsonl"):
    writer, formulas = Writer(int(seed)), {}
    while len(formulas) < int(count):
        formulas[writer.formula()] = None
    with tempfile.TemporaryDirectory() as folder:
        simulated_data().to_csv(f"{folder}/data.csv", index=False)
        Path(folder, "formulas.txt").write_text("\n".join(formulas) + "\n", encoding="utf-8")
        subprocess.run(["Rscript", HERE / "record.R", folder, path], check=True)


if __name__ == "__main__":
    record(*sys.argv[1:])
