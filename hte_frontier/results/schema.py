"""What a saved document of the present format holds, checked before anything is built from it.

A part is required here only if every release wrote it, or `saved.py` fills it in. A key that is
not named may hold anything, so name a new one as optional to have its type checked.
"""

from __future__ import annotations

from itertools import combinations
from typing import Any

from ..holdout.arms.reader import MOST_ARMS
from .json_kinds import (
    COUNT,
    FIGURE,
    FLAG,
    LABEL,
    NUMBER,
    SHARE,
    TEXT,
    Kind,
    anything,
    between,
    each,
    list_of,
    mapping_of,
    one_of,
    or_mapping,
    or_null,
    parts,
    require,
    tuple_of,
)
from .json_tables import length_of
from .table_kinds import table

_INTERVAL = "std_error conf_low conf_high p_value"
_READINGS = table("column label read_as missing note")
_GROUP_TESTS = f"""id kind rule_set selected test_support test_share n_treated n_control estimate
    {_INTERVAL} p_adjusted vs_ate vs_ate_std_error vs_ate_p_value vs_ate_p_adjusted df band_low
    band_high vs_ate_conf_low vs_ate_conf_high vs_ate_band_low vs_ate_band_high vs_rest
    vs_rest_std_error vs_rest_p_value note"""
RESULT_TABLES = {
    "subgroups": table(
        f"""{_GROUP_TESTS} complexity train_share train_mean_ite power power_vs_ate test_mean_ite
        power_ite power_arms mde n_test_needed solver"""
    ),
    "contrasts": table(f"first second difference df {_INTERVAL}"),
    "ite_quantiles": table("id q05 q25 q50 q75 q95"),
    "trees": table(
        f"""depth cost solver tree tree_complexity tree_train_share tree_train_mean_ite
        tree_estimate rule_set complexity train_share train_mean_ite test_share estimate {_INTERVAL}
        difference difference_std_error difference_p_value ahead"""
    ),
    "contributions": table("id part rule condition share mean_ite share_without mean_ite_without"),
    "profiles": table("id covariate label members others standardized_difference"),
    "readings": _READINGS,
    "rows": table("row train ite"),
}
OPTIONAL_TABLES = {
    "gains": table(
        """policy rule_set spend gain std_error band_low band_high vs_random vs_random_std_error
        area area_std_error"""
    ),
    "outcomes": table(f"outcome {_GROUP_TESTS}"),
}
SCAN_TABLES = {
    "findings": table(
        """rule_set complexity found share estimate std_error corrected band_low band_high vs_ate
        vs_ate_corrected vs_ate_band_low vs_ate_band_high p_adjusted"""
    ),
    "alternatives": table("rule_set complexity share estimate std_error vs_ate overlap"),
    "ruled_out": table("share vs_ate_bound"),
    "readings": _READINGS,
}

_BESIDE = """rule_set share estimate std_error rest rest_std_error vs_rest vs_rest_std_error
    control_mean rest_control_mean n_treated n_control rest_n_treated rest_n_control p_value
    p_adjusted vs_rest_band_low vs_rest_band_high note"""
OPTIONAL_SCAN_TABLES = {
    "moderators": table(f"covariate {_BESIDE}"),
    "prespecified": table(f"{_BESIDE} response_treated response_control balance_p_value"),
    "outcomes": table(f"outcome kind {_BESIDE}"),
    "survival": table("kind rule_set time survival_treated survival_control"),
    "checks": table(
        """kind rule_set check estimate std_error p_value rest rest_std_error rest_p_value vs_rest
        vs_rest_std_error vs_rest_p_value note"""
    ),
    "event_study": table("kind rule_set part period estimate std_error conf_low conf_high"),
    "binned": table("kind rule_set part above running outcome_mean n"),
}

# Options that name columns or arms take many forms, and are only ever shown.
_OPTIONS = {
    **each("max_length max_complexity shortlist bootstrap stability repeats seed", COUNT),
    **each("min_share min_rule_share test_size", SHARE),
    **each("effort complexity_penalty harm_penalty", NUMBER),
    **each("method objective estimator cate select_by power_from tree_solver tree_rewards", TEXT),
    **each("n_trees min_leaf n_cuts", or_null(COUNT)),
    **each("budget max_coverage_gap", or_null(SHARE)),
    "direction": one_of("higher", "lower"),
    "alternative": one_of("two-sided", "greater", "less"),
    "level": between(0.5, 1),
    "threshold": or_mapping(NUMBER),
    "estimand": TEXT,
    "horizon": or_null(NUMBER),
    "where": or_null(TEXT),
    "design": or_null(parts({}, each("unit time comparison running", TEXT) | {"cutoff": NUMBER})),
    "scan": FLAG,
}


def _options(required: str) -> Kind:
    names = f"seed direction max_length max_complexity min_share {required}".split()
    return parts({name: _OPTIONS.get(name, anything) for name in names}, _OPTIONS)


_SEARCH_OPTIONS = _options("complexity_penalty")
_ROLES = "outcome treatment covariates estimator level"
_ANALYSIS = f"{_ROLES} ite threshold alternative bootstrap budget stability repeats"


def _document(options: Kind, specific: dict[str, Kind]) -> Kind:
    shared = {
        "format_version": COUNT,
        "seed": COUNT,
        "options": options,
        "data_sha256": TEXT,
        "versions": mapping_of(TEXT),
        "read_options": parts({}, {"na_values": or_mapping(list_of(TEXT))}),
        "warnings": list_of(TEXT),
    }
    return parts(shared | specific)


_P_VALUE = or_null(SHARE)
_ATE = parts(
    each("estimate std_error df conf_low conf_high", FIGURE) | {"p_value": _P_VALUE, "note": TEXT},
    each("takeup takeup_std_error late late_std_error late_conf_low late_conf_high", FIGURE)
    | {"late_note": TEXT},
)
# `Source.restored` checks the types of a column's record.
_SOURCE = parts(
    {},
    each("blanks void_days", list_of(TEXT))
    | each("words labelled", mapping_of(LABEL))
    | {"codes": list_of(NUMBER), "places": list_of(COUNT), "edits": list_of(tuple_of(TEXT, TEXT))},
)
_COLUMNS = {
    "levels": mapping_of(list_of(tuple_of(LABEL, or_null(NUMBER)))),
    "sources": or_null(mapping_of(_SOURCE)),
}
_ROLE_LABELS = each("control treated", LABEL) | {"outcome_label": TEXT}
_SIZES = {
    **each("n_assigned n_one_armed", COUNT),
    **each("clusters strata", or_null(COUNT)),
    "absorbed": or_null(TEXT),
    "n_sampled": COUNT,
}
_ESTIMAND = {
    "estimand": parts(
        each("average scores estimator", TEXT) | {"adjusted": FLAG},
        each("short scale assumes method sources rows", TEXT) | {"null": NUMBER},
    )
}

_SCAN = parts(
    {
        "test": parts({"p_value": _P_VALUE}),
        "ate": _ATE,
        "about": parts(
            _ROLE_LABELS | each("n complexity draws", COUNT) | {"clusters": or_null(COUNT)},
            {
                **each("untested category attrition rest estimator", TEXT),
                **each("bounded categories n_treated n_control", COUNT),
                **_SIZES,
                "labels": mapping_of(TEXT),
                "level_sets": list_of(TEXT),
                **each("margin critical_value", NUMBER),
                "scale": parts({"ratios": list_of(or_null(NUMBER)), "of_zeros": FLAG}),
                **_ESTIMAND,
                **each("balance least_share", SHARE),
                **each("thinned pairs", FLAG),
                "passed_over": parts(each("rule_set note", TEXT)),
                "other_side": parts({"rule_set": TEXT, "share": SHARE}),
            },
        ),
        **_COLUMNS,
        "tables": parts(SCAN_TABLES, OPTIONAL_SCAN_TABLES),
    }
)

_FRONTIER_PARTS = parts(
    {
        "options": _SEARCH_OPTIONS,
        **each("overall_ite ceiling_area", NUMBER),
        "proven_optimal": FLAG,
        "score_range": tuple_of(NUMBER, NUMBER),
        "conditions": list_of(tuple_of(TEXT, TEXT, anything)),  # `Condition` checks the value
        **_COLUMNS,
        "rules": list_of(list_of(list_of(COUNT))),
        "points": table("complexity support share mean_ite score ceiling freedom"),
        "ceiling": table("share mean_ite"),
    }
)
# Points only refer to their conditions, so a short file can spell out to any length. This many
# characters are a hundred thousand points of a thousand each, and far past any real frontier.
_MOST_RULE_TEXT = 10**8


def _rows(table: dict[str, Any]) -> int:
    return length_of(next(iter(table.values())))


def _frontier(part: Any, place: str) -> None:
    _FRONTIER_PARTS(part, place)
    rules = part["rules"]
    lengths = [len(str(condition)) for condition in part["conditions"]]
    require(len(rules) == _rows(part["points"]), f"{place} has not one rule set for each point")
    require(rules[-1:] == [[[]]], f"the last point of {place} is not everyone")
    require(_rows(part["ceiling"]), f"{place} has no ceiling")
    used = [index for rule_set in rules for rule in rule_set for index in rule]
    require(max(used, default=-1) < len(lengths), f"a rule of {place} has an unknown condition")
    spelled = sum(lengths[index] for index in used)
    require(spelled <= _MOST_RULE_TEXT, f"the rules of {place} are too long")


_STABILITY = parts(
    {
        "share": SHARE,
        "pairs": table("overlap chance kappa"),
        "variables": table("variable rate in_selected"),
        "conditions": table("condition rate in_selected"),
    }
)
_REPEATS = parts(
    {
        "overall": table("quantity estimate conf_low conf_high p_value"),
        "splits": table(f"rule_set test_share estimate {_INTERVAL} vs_ate vs_ate_p_value"),
    }
)
_RESULT_PARTS = _document(
    _options(_ANALYSIS),
    {
        "kind": one_of("result"),
        "frontier": _frontier,
        "about": parts(
            _ROLE_LABELS
            | each("n_train n_test", COUNT)
            | each("ites tree_solver", TEXT)
            | {"test_clusters": or_null(COUNT)},
            {"tests_over_arms": COUNT} | _SIZES | _ESTIMAND,
        ),
        "selected": TEXT,
        "ate": or_null(_ATE),
        "heterogeneity": parts(
            each("slope std_error", FIGURE) | {"p_value": _P_VALUE, "note": TEXT}
        ),
        "evidence": parts({"slope": NUMBER, "noise": NUMBER, "doubt": SHARE}),
        "stability": or_null(_STABILITY),
        "repeats": or_null(_REPEATS),
        "scan": or_null(_SCAN),
        "tables": parts(RESULT_TABLES),
        **{name: or_null(table) for name, table in OPTIONAL_TABLES.items()},
    },
)


def _result(document: Any, place: str) -> None:
    """Its parts, and that their lengths agree."""
    _RESULT_PARTS(document, place)
    or_null(_frontier)(document.get("relevant"), f"{place}.relevant".lstrip("."))
    tables = document["tables"]
    about = document["about"]
    options = document["options"]

    def listed(name: str, column: str) -> list[Any]:
        return tables[name][column]["values"]

    ids = listed("subgroups", "id")
    kinds = listed("subgroups", "kind")
    require(len(set(ids)) == len(ids), "two tested groups have one id")
    require(
        set(kinds[:-1]) <= {"rule_set", "policy_tree"} and kinds[-1:] == ["everyone"],
        "the tested groups should be rule sets and trees, and then everyone",
    )
    require(listed("ite_quantiles", "id") == ids, "the ITEs' quantiles are of other groups")
    pairs = list(zip(listed("contrasts", "first"), listed("contrasts", "second"), strict=True))
    require(
        len(pairs) == len(ids) * (len(ids) - 1) // 2 and pairs == list(combinations(ids, 2)),
        "the contrasts are not those of the tested groups",
    )
    # Some held-out rows may be in no test, as when their stratum's other arm is all in training.
    require(
        about["n_train"] + about["n_test"] <= _rows(tables["rows"]),
        "the table of rows is shorter than the study",
    )
    stability = document["stability"]
    repeats = document["repeats"]
    refits = 2 * _rows(stability["pairs"]) if stability else 0
    require(refits == options["stability"], "the stability check has other refits than were asked")
    splits = _rows(repeats["splits"]) if repeats else 0
    require(splits == options["repeats"], "the repeated splits are not as many as were asked")


_ASSIGNMENT = parts(
    {"rules": list_of(parts({"rule_set": TEXT, "arm": LABEL, **_COLUMNS})), "otherwise": LABEL}
)
_ARMS_PARTS = _document(
    _options(_ANALYSIS),
    {
        "about": parts(
            each("control best_arm", LABEL)
            | each("n_train n_test", COUNT)
            | {"best_arm_share": SHARE},
            {"best_arm_rest": LABEL},
        ),
        "assignment": _ASSIGNMENT,
        "tree": or_null(_ASSIGNMENT),
        "values": table(
            f"""policy rule spend gain {_INTERVAL} vs_best_arm vs_best_arm_std_error
            vs_best_arm_conf_low vs_best_arm_conf_high vs_best_arm_p_value"""
        ),
        "arms": list_of(tuple_of(LABEL, _result)),
    },
)


def _arms(document: Any, place: str) -> None:
    _ARMS_PARTS(document, place)
    labels = [document["about"]["control"], *(arm for arm, _ in document["arms"])]
    require(1 < len(set(labels)) == len(labels) <= MOST_ARMS, "the arms are not distinct and few")
    given = {document["about"]["best_arm"]}
    for assignment in filter(None, (document["assignment"], document["tree"])):
        given |= {assignment["otherwise"], *(rule["arm"] for rule in assignment["rules"])}
    require(given <= set(labels), "an assignment gives an arm that the study lacks")
    policies = document["values"]["policy"]["values"]
    require(policies.count("arm") >= len(labels) - 1, "the values lack an arm")


_DOCUMENTS = {
    "result": _result,
    "frontier": _document(_SEARCH_OPTIONS, {"frontier": _frontier}),
    "scan": _document(_options(_ROLES), {"scan": _SCAN}),
    "arms": _arms,
}


def check_document(document: dict[str, Any]) -> None:
    """Raise `Damage` at the first part that is absent, of a wrong type or of a wrong length."""
    one_of(*_DOCUMENTS)(document.get("kind"), "kind")
    _DOCUMENTS[document["kind"]](document, "")
