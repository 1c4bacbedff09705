# Usage: logs.pl LINES. Makes up a web server's log, parses it and sums it up.
my ($seed, %bytes, %visits) = (1);
sub draw { ($seed = $seed * 48271 % 2147483647) % $_[0] }

for (1 .. $ARGV[0]) {
    my $line = sprintf '10.0.%d.%d - "%s /%s/%x.html" %d %d', draw(4), draw(250),
        (qw(GET GET POST HEAD))[draw(4)], (qw(news shop help blog))[draw(4)], draw(900),
        (200, 200, 304, 404)[draw(4)], draw(50000);
    my ($host, $method, $path, $status, $size) = $line =~ /^(\S+) - "(\w+) ([^"]+)" (\d+) (\d+)$/;
    $path =~ s/\.html$//;
    $bytes{$host} += $size if $status == 200;
    $visits{join ':', lc $method, reverse split m{/}, $path}++;
}
for my $table (\%bytes, \%visits) {
    my @keys = sort { $table->{$b} <=> $table->{$a} or $a cmp $b } keys %$table;
    print "$_ $table->{$_}\n" for grep defined, @keys[0 .. 9];
}
