#!/usr/bin/env bash
# Retrains a store that has a live release. The result goes live only if its error is within 2% of
# that release's, or better, on ads that neither has seen. Otherwise the exit code is not 0, and
# the result stays staged until someone promotes or discards it.
#
#   examples/nightly_retrain.sh STORE TRAINING_FILE RECENT_FILE
set -euo pipefail
store=$1 training=$2 recent=$3

# Evaluates a Python expression of `report`, the JSON on standard input.
pick() { python3 -c "import json, sys; report = json.load(sys.stdin); print($1)"; }

live=$(hotset releases list --store "$store" --json |
    pick 'next(release["release"] for release in report if release["state"] == "live")')

report=$(hotset train "$training" --segment-by make,model --store "$store" --stage --json)
new=$(pick 'report["release"]["release"]' <<< "$report")
if [ "$(pick 'len(report["release"]["held"])' <<< "$report")" != 0 ]; then
    hotset releases show "$new" --store "$store"
    exit 1
fi

# Exit code 3 means only that some rows failed, and the report counts those.
compare() {
    hotset releases diff "$live" "$new" "$recent" --store "$store" --unreadable missing "$@" ||
        [ $? = 3 ]
}
better=$(compare --json | pick 'report["b"]["failed"] <= report["a"]["failed"]
    and report["overall"]["b"]["mae"] <= 1.02 * report["overall"]["a"]["mae"]')
if [ "$better" != True ]; then
    compare
    exit 1
fi

hotset releases promote "$new" --store "$store"  # Running servers switch within seconds.
hotset models prune --store "$store"
