# Usage: awk -v lines=LINES -f ledger.awk. Makes up a ledger, splits its lines and sums its accounts.
BEGIN {
    for (i = 0; i < lines; i++) {
        seed = (seed * 1103 + 12345) % 1048573
        line = sprintf("%d,account-%d,%d.%02d", i, seed % 499, seed % 1000, seed % 100)
        split(line, field, ",")
        if (field[2] ~ /[13579]$/)
            sub(/account/, "odd", field[2])
        balance[substr(toupper(field[2]), 1, 12)] += field[3]
    }
    for (i = 0; i < 20; i += 2)
        printf "%.2f %.2f\n", balance["ACCOUNT-" i], balance["ODD-" (i + 1)]
}
