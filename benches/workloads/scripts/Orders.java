import java.util.ArrayList;
import java.util.Comparator;
import java.util.HashMap;
import java.util.Random;
import java.util.TreeMap;

/** Usage: Orders ROUNDS. Makes up orders, and groups, sorts and formats them. */
public class Orders {
    public static void main(String[] arguments) {
        var random = new Random(1);
        for (int round = Integer.parseInt(arguments[0]); round > 0; round--) {
            var totals = new HashMap<String, Long>();
            for (int i = 0; i < 20000; i++) {
                var item = "item " + Integer.toHexString(random.nextInt(3000));
                totals.merge(item, (long) random.nextInt(1000), Long::sum);
            }
            var items = new ArrayList<>(new TreeMap<>(totals).keySet());
            items.sort(Comparator.comparing(totals::get));
            System.out.println(String.join(",", items).toUpperCase().hashCode());
        }
    }
}
