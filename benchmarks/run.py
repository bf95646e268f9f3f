"""Run the benchmarks and studies, and write their tables into the docs.

Usage: python benchmarks/run.py [NAME ...]

Without names it runs the speed benchmarks; the name `studies` stands for all the Monte Carlo
studies. Each runs in a process of its own. Keep the machine otherwise idle while timing.
"""

import sys

from measure import in_process, keep_results, markdown_table, write_table

SPEED = {
    "first_calls": "first_calls sampling_rates",
    "silverbox_speed": "silverbox_fit silverbox_filter single_evaluations silverbox_process",
    "release_speed": "beside_release",
    "large_models": "eight_modes steps_by_size four_records chain_of_ten validating",
    "scale_speed": "many_fits other_batches two_devices large_frame long_records",
    "model_updating": "footbridge frame_sizes",
    "modal_speed": "finding_modes modal_sizes",
    "nonlinear_speed": "response_curve",
    "reading_speed": "large_csv",
    "estimator_speed": "estimator_costs",
    "bayes_speed": "sampling_peers spectral_recipe",
    "population_speed": "population_sizes",
}
STUDIES = {
    "error_studies": "coverage posterior_coverage warning_rates sticking",
    "verdict_studies": "missing_terms verdicts",
    "discovery_studies": "learned_bands hidden_chains",
    "sindy_peer": "beside_sindy",
    "change_studies": "population_intervals drifts smoothed_frames",
    "rig_studies": "disturbed_rigs repeats",
    "updating_studies": "bounded_errors",
    "response_studies": "response_fits",
    "modal_studies": "found_modes rough_tests roving_tests repeated_hits",
    "ambient_studies": "ambient_faults",
    "nonlinear_studies": "backbone_bands stepped_sines",
    "studies": "twelve_parameters wide_starts term_selection spectral_duffing spectral_yielding",
}


def modules(groups):
    return {name: module for module, names in groups.items() for name in names.split()}


def main(names):
    known = modules(SPEED | STUDIES)
    names = [n for name in names for n in (modules(STUDIES) if name == "studies" else [name])]
    if unknown := set(names) - set(known):
        sys.exit(
            f"No benchmark is called {', '.join(unknown)}. Choose from: studies, {', '.join(known)}"
        )
    for name in names or modules(SPEED):
        (title, rows), _ = in_process(known[name], f"[{name}.__doc__, {name}()]")
        keep_results(name, rows)
        table = markdown_table(title, rows)
        print(table, flush=True)
        page = "validation.md" if known[name] in STUDIES else "performance.md"
        write_table(page, name, table)


if __name__ == "__main__":
    main(sys.argv[1:])
