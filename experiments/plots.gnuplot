# Draws fill.dat and speedup.dat, which the awk scripts write. `models` lists those of the second.
set border 3 lc rgb "#666666"
set tics nomirror
set grid ytics lc rgb "#dddddd" lt 1
set linetype 1 lc rgb "#0072b2" lw 2 pt 7 ps 0.5
set linetype 2 lc rgb "#009e73" lw 2 pt 5 ps 0.5
set linetype 3 lc rgb "#d55e00" lw 2 pt 9 ps 0.6

set terminal svg size 520,300 font "sans-serif,12" background "white"
set output "experiment-fill.svg"
set title "Blocks in the table at the first overflow"
set key top left reverse Left
set logscale y
set format y "%.0s%c"
set xrange [-0.6:2.6]
set boxwidth 0.3
set style fill solid 0.75 noborder
# The paper's text gives the load factor of c4 and two ratios, from which the rest follows.
$paper << END
c4 16384
c8 85117
lc 1046938
END
set yrange [*<1e4:2e6]
plot "fill.dat" using ($0 - 0.16):2:xtic(1) with boxes lt 1 title "asfvm: mean and range", \
     "" using ($0 - 0.16):3:(0):($4 - $3) with vectors heads size 0.04,90 fixed lc rgb "black" lw 1 notitle, \
     $paper using ($0 + 0.16):2 with boxes lc rgb "#999999" title "the paper"

set terminal svg size 840,500 font "sans-serif,12" background "white"
set output "experiment-speedup.svg"
unset logscale
set format y "%g"
set xrange [0.5:8.5]
set xtics (1, 2, 4, 8)
rows(example, model) = sprintf("< grep '^%s %s ' speedup.dat", example, model)
set key bottom right
set multiplot layout 2, 3
set yrange [0:*]
do for [example in "bank rbtree maze"] {
    set title example
    set ylabel (example eq "bank" ? "Simulated speed-up" : " ")
    plot for [m = 1:words(models)] rows(example, word(models, m)) using 3:4:5:6 \
        with yerrorlines lt m title word(models, m)
    unset key
}
unset title
set xlabel "vCPUs"
set yrange [-4:104]
do for [example in "bank rbtree maze"] {
    set ylabel (example eq "bank" ? "Without overflow, %" : " ")
    plot for [m = 1:words(models)] rows(example, word(models, m)) using 3:7 with linespoints lt m
}
unset multiplot
