# Reads, for each run, "run EXAMPLE MODEL THREADS" and then what it printed. Threads are 0 without
# transactions. Prints a table, and writes to the file `plot` lines of EXAMPLE MODEL THREADS, the
# mean, least and greatest speed-up, and the percentage of transactions without overflow.
$1 == "control" {
    steps = $2
    getline
    reading = 100 * $2 / steps
    if (!readings++ || reading < lowest) lowest = reading
    if (reading > highest) highest = reading
    next
}

$1 == "run" {
    row = $2 " " $3
    threads = $4
    if (!(row in known)) order[known[row] = ++rows] = row
    if (threads && !(threads in column)) counts[column[threads] = ++columns] = threads
}

/; transactions: / {
    # In hardware, serial, serial for capacity, serial for contention.
    split(substr($0, index($0, "; transactions: ")), number, /[^0-9]+/)
    all[row, threads] += number[2] + number[3]
    serial[row, threads] += number[3]
    overflowed[row, threads] += number[4]
}

$1 == "steps" && !threads { sequential = $2 }

$1 == "steps" && threads {
    key = row SUBSEP threads
    speedup = sequential / $2
    if (!runs[key]++ || speedup < least[key]) least[key] = speedup
    if (speedup > most[key]) most[key] = speedup
    sum[key] += speedup
}

function fitting(key) { return 100 - 100 * overflowed[key] / all[key] }

END {
    last = counts[columns]
    printf "| Example | Model | No overflow, 1 vCPU | No overflow, %d | Serial, %d", last, last
    for (c = 1; c <= columns; c++) printf " | %s%d", c == 1 ? "Speed-up, " : "", counts[c]
    printf " |\n"
    for (c = 1; c <= columns + 5; c++) printf "| --- "
    print "|"
    for (r = 1; r <= rows; r++) {
        row = order[r]
        split(row, name)
        printf "| %s | `%s` | %.2f%% | %.2f%% | %.2f%%", name[1], name[2], fitting(row SUBSEP 1),
            fitting(row SUBSEP last), 100 * serial[row, last] / all[row, last]
        for (c = 1; c <= columns; c++) {
            key = row SUBSEP counts[c]
            printf " | %.2f", sum[key] / runs[key]
            print row, counts[c], sum[key] / runs[key], least[key], most[key], fitting(key) > plot
        }
        print " |"
    }
    printf "\nThe metronome read %.1f%% to %.1f%% of the control's true time.\n", lowest, highest
}
