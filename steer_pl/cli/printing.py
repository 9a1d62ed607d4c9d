"""Short tables for the terminal."""

from typing import TYPE_CHECKING, Any

from steer_pl.errors import abridge
from steer_pl.metrics.headlines import SHORT_NAMES, VERDICTS, headlines, shown

if TYPE_CHECKING:
    import pandas as pd

    from steer_pl.analysis.cohort_words import CohortResults
    from steer_pl.analysis.compare import Comparison
    from steer_pl.analysis.design import Design
    from steer_pl.analysis.forecast import Forecast

_SESSIONS_SHOWN, _PATHWAYS_SHOWN, _FEATURES_SHOWN = 24, 12, 4
_ROWS_SHOWN = 20


def print_scores(metrics: dict[str, Any], everything: bool = False, means: bool = False) -> None:
    if "not_scored" in metrics:
        print(f"\nThere are no scores, and no law or forecast{_labels(metrics)}: {metrics['not_scored']}.\n")
        return
    print(f"\nScores{', as means over the subjects' * means}{_labels(metrics)}")
    if everything:
        rows = [(key, shown(value), "") for key, value in metrics.items() if "/" in key]
    else:
        rows = [(row.key, row.value, row.floors) for row in headlines(metrics)]
    for key, value, floors in rows:
        print(f"  {key:36} {value:>8}  {floors}".rstrip())
    print()


def print_summary(summary: dict[str, Any]) -> None:
    rate, split, sessions = summary["sample_rate"], summary["split"], summary["session_table"]
    cells = (f"{len(own)} of {name}" for name, own in summary["subject_channels"].items())
    members: dict[str, dict[str, None]] = {}
    for row in (row for row in sessions if row["group"]):
        members.setdefault(row["group"], {})[row["subject"]] = None
    derived = summary["protocol_names"] and summary["protocol_names"] == summary["stimulus_names"]
    facts = {
        "read": abridge(summary.get("layout", []), 3) + " (simulated data)" * summary["simulated"],
        "not read": "; ".join(summary.get("passed_over", [])[:8]),
        "sessions": f"{summary['sessions']}" + f", of {summary['subjects']} subjects" * (summary["subjects"] > 1),
        "groups": "; ".join(f"{group}: {abridge(own, 30)}" for group, own in members.items()),
        "channels": abridge(cells, 30)
        if summary["subjects"] > 1
        else f"{summary['channels']}: {abridge(summary['channel_names'])}",
        "times": summary["time_unit"] and f"in {summary['time_unit']}",
        "between": summary["stimulations"] and f"{len(summary['stimulations'])} stimulations that were not recorded",
        "samples": f"{summary['samples']}"
        + (f" at {rate:g} Hz" if rate else "")
        + f", in {summary['units']}" * bool(summary["units"]),
        "spikes": summary.get("spikes"),
        "stimulus": abridge(summary["stimulus_names"]) or "none",
        "protocol": (abridge(summary["protocol_names"], 60) or "none")
        + " (each session's mean stimulus)" * bool(derived and not summary["protocol_given"]),
        "split": split
        and "{train} to train, {validation} to validate, {test} held out; horizon {horizon}".format(**split),
    }
    print(*(f"{name:10}{fact}" for name, fact in facts.items() if fact), "", sep="\n")
    shown_rows = sessions if len(sessions) <= _SESSIONS_SHOWN else [*sessions[:8], None, *sessions[-3:]]
    for row in shown_rows:
        if row is None:
            print("  ...")
        else:
            name = " ".join(filter(None, (row["subject"], row["group"] and f"[{row['group']}]", row["session"])))
            protocol = _spelled_protocol(summary["protocol_names"], row["protocol"])
            sizes = f"{row['samples']:>8} samples in {row['stretches']:>3} stretch{'es' * (row['stretches'] > 1):2}"
            print(f"  {name:28} time {row['time']:<8.6g}{sizes}" + f" protocol {protocol}" * bool(protocol))
    print(*(f"\nwarning: {warning}" for warning in summary["warnings"]), sep="")


def _spelled_protocol(names: list[str], values: list[float]) -> str:
    """Of many features, such as kinds of pairs, a session uses few."""
    if len(values) <= _FEATURES_SHOWN:
        return ", ".join(f"{value:.3g}" for value in values)
    used = [f"{name} {value:.3g}" for name, value in zip(names, values, strict=True) if value]
    return abridge(used, _FEATURES_SHOWN + 2) or "all 0"


def print_subjects(evidence: dict[str, Any]) -> None:
    if "subjects" in evidence:
        print("\nA change in each subject's connections, with p corrected for their number:")
    for name, own in evidence.get("subjects", {}).items():
        claim = own["change"]
        print(f"  {name:28} {VERDICTS[claim['supported']]:14} p {shown(claim['p_value'])}")


def print_shuffles(evidence: dict[str, Any], metrics: dict[str, Any]) -> None:
    if evidence["evaluation_shuffle"]:
        print("\nSessions in order, and shuffled:")
    for name, row in evidence["evaluation_shuffle"].items():
        null = f"{shown(row['shuffled_mean'])} ± {shown(row['shuffled_sd'])}"
        print(f"  {SHORT_NAMES[f'test/{name}']:36} {shown(row['ordered']):>8}  {null}")
    if "training_shuffle" in evidence:
        print("Trained in order, and shuffled:")
        for key in (key for key in SHORT_NAMES if key in metrics):
            print(f"  {SHORT_NAMES[key]:36} {shown(metrics[key]):>8}  {shown(evidence['training_shuffle'].get(key))}")


def print_forecast(forecast: "Forecast", metrics: dict[str, Any]) -> None:
    print(f"Motif scales after future session {len(forecast.protocol)}, with their 90% band{_labels(metrics)}")
    for motif in forecast.motif_scales:
        middle, low, high = (table[motif].iloc[-1] for table in (forecast.motif_scales, forecast.lower, forecast.upper))
        print(f"  {motif:10} {middle:>10.4g}  {low:.4g} to {high:.4g}")
    _print_behaviour(forecast)


def _print_behaviour(forecast: "Forecast") -> None:
    for row in forecast.outcomes().groupby("outcome").tail(1).itertuples():
        print(
            f"That change goes with {row.outcome} at {row.estimate:.3g} (90% band {row.lower:.3g} to {row.upper:.3g})."
        )


def print_pathways(groups: "pd.Series", table: "pd.DataFrame", metrics: dict[str, Any]) -> None:
    print(
        f"Channels in each group: {abridge(f'{name} {size}' for name, size in groups.groupby(groups).size().items())}"
    )
    print(f"Mean weight of the pathways that varied most, over the sessions{_labels(metrics)}")
    weights = table.groupby(["from", "to"])["weight"].agg(["first", "last", "min", "max", "std"])
    for (sender, receiver), row in weights.nlargest(_PATHWAYS_SHOWN, "std").iterrows():
        extent = f"between {row['min']:.3g} and {row['max']:.3g}"
        print(f"  {f'{sender} to {receiver}':24} first {row['first']:<9.3g} last {row['last']:<9.3g} {extent}")


def print_design(design: "Design", metrics: dict[str, Any]) -> None:
    print(f"Predicted share of the squared distance to the target that closes{_labels(metrics)}")
    for row in design.comparison.itertuples():
        print(
            f"  {row.Index:16} {row.closed:>6.0%}  (90% band {row.closed_lower:.0%} to {row.closed_upper:.0%}), dose "
            f"{row.dose:.4g}"
        )
    print(f"The design ends nearer to the target than no stimulation with a probability of {design.probability:.0%}.")
    if design.comparison["closed_lower"].iloc[0] < 0:
        print("Its band reaches below 0%, so the circuit may still end further from the target than it is now.")
    limits = {"loop_gain": "stable", "most_activity": "within the range of activity"}
    if kept := " and ".join(words for column, words in limits.items() if column in design.safety):
        print(f"The circuit stays {kept} with a probability of {design.safe_probability:.0%}.")
    if "loop_gain" not in design.safety:
        print("Stability is not judged for spikes. To limit the firing, give --activity.")
    for part, outside in design.forecast.beyond_data.items():
        if outside.any():
            print(f"The {part} leaves the recorded range in future sessions {abridge(outside.index[outside], 20)}.")
    _print_behaviour(design.forecast)


def print_update(record: dict[str, Any], metrics: dict[str, Any]) -> None:
    print(f"Added {len(record['sessions'])} sessions: {abridge(record['sessions']) or 'none'}{_labels(metrics)}")
    for kind in ("dropped", "changed"):
        if record[kind]:
            print(f"{kind.capitalize()} {len(record[kind])}: {abridge(record[kind], 20)}")
    if record["unlisted"]:
        print(f"Kept the {record['unlisted']} earlier sessions that were not listed.")
    if "skill" in record:
        print(
            f"The old run forecast the new ones with a skill of {record['skill']:.2f}, where 1 is perfect and 0 is as "
            f"good as 'no change'.\nIts forecast explains {shown(record['ev_forecast'])} of their variance, and its "
            f"last weights {shown(record['ev_frozen'])}."
        )


def print_effects(results: "CohortResults") -> None:
    tables = {
        "Each group's change, with its 90% band": results.of_groups,
        "Differences between groups, corrected for their number": results.differences,
    }
    for title, table in tables.items():
        if len(table := table[table["estimate"] != 0]):
            print(title + _labels(results.run.metrics))
            clearest = table if len(table) <= _ROWS_SHOWN else table.nsmallest(_ROWS_SHOWN, "p_value")
            print(clearest.sort_index().to_string(index=False, float_format="{:.3g}".format, na_rep="-"), end="\n\n")
    print(*results.answer(results.run.evidence()), *results.behaviour(), sep="\n")


def print_comparison(comparison: "Comparison") -> None:
    print("Mean ± sd over seeds" + " (simulated data)" * comparison.simulated)
    print(comparison.summary().set_index("model").rename(columns=SHORT_NAMES).T.to_string())
    differing = comparison.tests[comparison.tests["p_value"] <= 0.05]
    print(
        f"\nWelch's t-test over seeds: {len(differing)} of {len(comparison.tests)} differences have p ≤ 0.05, "
        "uncorrected."
    )
    for row in differing.head(12).itertuples():
        print(f"  {SHORT_NAMES[row.metric]}: {row.first} - {row.second} = {row.difference:+.3g}, p = {row.p_value:.2g}")


def _labels(metrics: dict[str, Any]) -> str:
    labels = ["simulated data"] * metrics["simulated"] + ["latent connectivity"] * metrics["latent"]
    return f" ({'; '.join(labels)})" if labels else ""
