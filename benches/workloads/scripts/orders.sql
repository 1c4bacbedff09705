-- Fills tables with as many orders as the table `size` says, and then indexes, joins and sorts them.
CREATE TABLE customers(id INTEGER PRIMARY KEY, name TEXT, region INTEGER);
CREATE TABLE orders(id INTEGER PRIMARY KEY, customer INTEGER, item TEXT, price INTEGER);

WITH RECURSIVE counter(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM counter WHERE i < 2000)
INSERT INTO customers SELECT i, printf('customer %x', i * 40503 % 65521), i % 17 FROM counter;

WITH RECURSIVE counter(i, random) AS (
    SELECT 1, 1
    UNION ALL
    SELECT i + 1, random * 48271 % 2147483647 FROM counter WHERE i < (SELECT n FROM size)
)
INSERT INTO orders SELECT i, random % 2000 + 1, 'item ' || (random % 4999), random % 997 FROM counter;

CREATE INDEX by_customer ON orders(customer);
CREATE INDEX by_item ON orders(item, price);
UPDATE orders SET price = price + 5 WHERE item LIKE '%7_';
DELETE FROM orders WHERE price % 11 = 0;

SELECT region, count(*), sum(price), count(DISTINCT item)
FROM orders JOIN customers ON customers.id = customer GROUP BY region;
SELECT item, max(price) FROM orders GROUP BY item ORDER BY sum(price) DESC, item LIMIT 20;
