# Reads lines of BUCKETS HASH MODEL BLOCKS, one for each seed. Prints a table, and writes to the
# file `plot` a line of MODEL MEAN LEAST MOST for the first table size.
{
    $4 += 0 # The serial line ends it with a carriage return.
    setup = $1 " | " $2
    if (!(setup in buckets)) order[++setups] = setup
    buckets[setup] = $1
    key = setup SUBSEP $3
    if (!runs[key]++ || $4 < least[key]) least[key] = $4
    if ($4 > most[key]) most[key] = $4
    sum[key] += $4
}

function mean(setup, model) { return sum[setup, model] / runs[setup, model] }

END {
    split("c4 c8 lc", models)
    print "| Buckets | Hash | `c4` | `c8` | `lc` | `lc` / `c8` | `lc` / `c4` | Load factor of `c4` |"
    print "| --- | --- | --- | --- | --- | --- | --- | --- |"
    for (s = 1; s <= setups; s++) {
        setup = order[s]
        printf "| %s", setup
        for (m = 1; m <= 3; m++) {
            printf " | %.0f", mean(setup, models[m])
            key = setup SUBSEP models[m]
            if (s == 1) print models[m], mean(setup, models[m]), least[key], most[key] > plot
        }
        printf " | %.1f | %.1f | %.2f |\n", mean(setup, "lc") / mean(setup, "c8"),
            mean(setup, "lc") / mean(setup, "c4"), mean(setup, "c4") / buckets[setup]
    }
}
