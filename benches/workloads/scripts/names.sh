#!/bin/dash
# Usage: names.sh ROUNDS. Starts small programs one after another, as a configure script does.
PATH=/usr/bin:/bin
round=0
while [ "$round" -lt "$1" ]; do
    name=$(basename "/src/part$round.c" .c)
    sed "s/part/object-/" <<END
$name $(dirname "/build/$name/out.o")
END
    # shellcheck disable=SC2003 # Starting it is the point.
    round=$(expr "$round" + 1)
done
