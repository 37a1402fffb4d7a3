import com.google.common.base.Ticker;
import com.google.common.cache.CacheBuilder;
import com.google.common.cache.CacheLoader;
import com.google.common.cache.CacheStats;
import com.google.common.cache.LoadingCache;
import com.google.common.cache.RemovalCause;
import com.google.common.cache.RemovalNotification;
import com.google.common.collect.ImmutableList;
import com.google.common.util.concurrent.Futures;
import com.google.common.util.concurrent.ListenableFuture;
import java.io.IOException;
import java.io.PrintWriter;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Collection;
import java.util.Collections;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Random;
import java.util.TreeMap;
import java.util.concurrent.ExecutionException;
import java.util.logging.LogManager;
import java.util.stream.Collectors;
import java.util.stream.IntStream;

/** Runs scripts on Guava's cache, and prints what it did. main.rs describes the format. */
public final class Recorder {
  private static final String USAGE =
      "usage: java -cp guava.jar Recorder.java (random SEED SCRIPTS STEPS | rerun FILE)";
  private static final int KEYS = 12;

  private final PrintWriter out = new PrintWriter(System.out);
  private Subject subject;

  public static void main(String[] args) throws IOException {
    LogManager.getLogManager().reset(); // Guava logs each failed refresh.
    Recorder recorder = new Recorder();
    if (args.length == 4 && args[0].equals("random")) {
      recorder.run("guava-recording 1");
      recorder.run("# Recorder.java " + String.join(" ", args));
      Random random = new Random(Long.parseLong(args[1]));
      for (int script = 0; script < Integer.parseInt(args[2]); script++) {
        recorder.runRandom(random, script, Integer.parseInt(args[3]));
      }
    } else if (args.length == 2 && args[0].equals("rerun")) {
      Files.readAllLines(Path.of(args[1])).forEach(recorder::run);
    } else {
      System.err.println(USAGE);
      System.exit(2);
    }
    recorder.out.flush();
  }

  private void run(String line) {
    String call = line.split(" => ")[0];
    List<String> words = List.of(call.split(" "));
    switch (words.get(0)) {
      case "", "#", "guava-recording", "ours" -> {}
      case "cache" -> subject = new Subject(words.subList(1, words.size()));
      case "advance" -> subject.now += Long.parseLong(words.get(1));
      case "source" -> subject.mood = words.get(1);
      default -> line = call + " => " + subject.outcome(words);
    }
    out.print(line + "\n");
  }

  /** Draws no call that meets a deliberate difference: differences.txt has those. */
  private void runRandom(Random random, int script, int steps) {
    // The script's number picks the options, so that 48 scripts have every combination.
    boolean refreshes = (script & 4) != 0;
    String[] bounds = {" size=" + random.nextInt(9), " weight=" + random.nextInt(25), ""};
    run("");
    run("cache" + bounds[script % 3]
        + ((script & 1) != 0 ? " write=" + (8 + random.nextInt(20)) : "")
        + ((script & 2) != 0 ? " access=" + (6 + random.nextInt(15)) : "")
        + (refreshes ? " refresh=" + (1 + random.nextInt(10)) : "")
        + ((script & 8) != 0 ? " bulk" : ""));
    List<String> moods = new ArrayList<>(List.of("up", "up", "up", "down", "patchy", "generous"));
    if (!refreshes) {
      moods.add("slow");
    }
    for (int value = 1; value <= steps; value++) {
      int key = Math.min(random.nextInt(KEYS), random.nextInt(2 * KEYS));
      String pair = key + " " + value;
      // Iteration is the one look at a value that is no access.
      int present = new TreeMap<>(subject.cache.asMap()).getOrDefault(key, 0);
      if (random.nextInt(3) == 0) {
        run("advance " + (1 + random.nextInt(6)));
      }
      if (random.nextInt(8) == 0) {
        run("source " + moods.get(random.nextInt(moods.size())));
      }
      run(switch (random.nextInt(32)) {
        case 0, 1, 2, 3 -> "put " + pair;
        case 4 -> "get_and_put " + pair;
        case 5, 6 -> "put_if_absent " + pair;
        case 7 -> "replace " + pair;
        case 8 -> "compare_and_replace " + key + " " + present + " " + value;
        case 9 -> "compute " + (random.nextBoolean() ? pair : key);
        case 10 -> "remove " + key;
        case 11 -> "remove_if " + key + " " + (present + random.nextInt(2));
        case 12 -> random.nextInt(4) == 0 ? "invalidate_all" : "invalidate_many " + keys(random);
        case 13 -> "contains_key " + key;
        case 14 -> "iter";
        case 15, 16 -> (subject.mood.equals("slow") ? "get " : "refresh ") + key;
        case 17, 18, 19, 20 -> "get_all " + keys(random);
        case 21, 22 -> "get_if_present " + key;
        case 23 -> "get_all_present " + keys(random);
        case 24 -> (refreshes ? "get " : "get_or_load ") + key;
        default -> "get " + key;
      });
    }
  }

  private static String keys(Random random) {
    List<Integer> keys = new ArrayList<>(IntStream.range(0, KEYS).boxed().toList());
    Collections.shuffle(keys, random);
    return join(keys.subList(0, 1 + random.nextInt(4)), " ");
  }

  private static String join(Collection<?> items, String separator) {
    return items.stream().map(String::valueOf).collect(Collectors.joining(separator));
  }

  /** One cache, with its ticker and its source. subject.rs and source.rs are its counterpart. */
  private static final class Subject extends CacheLoader<Integer, Integer> {
    final LoadingCache<Integer, Integer> cache;
    final List<String> asked = new ArrayList<>();
    final List<String> removed = new ArrayList<>();
    final List<String> expired = new ArrayList<>();
    long now;
    String mood = "up";
    int lastLoaded = 1000;
    boolean loadsInBulk;

    Subject(List<String> options) {
      CacheBuilder<Integer, Integer> builder =
          CacheBuilder.newBuilder().concurrencyLevel(1).recordStats().removalListener(this::hear);
      builder.ticker(new Ticker() {
        @Override
        public long read() {
          return now;
        }
      });
      for (String option : options) {
        String[] parts = option.split("=");
        long number = parts.length > 1 ? Long.parseLong(parts[1]) : 0;
        switch (parts[0]) {
          case "size" -> builder.maximumSize(number);
          case "weight" -> builder.maximumWeight(number).weigher((key, value) -> value % 7);
          case "write" -> builder.expireAfterWrite(Duration.ofNanos(number));
          case "access" -> builder.expireAfterAccess(Duration.ofNanos(number));
          case "refresh" -> builder.refreshAfterWrite(Duration.ofNanos(number));
          case "bulk" -> loadsInBulk = true;
          case "unadjusted" -> {} // This one is for subject.rs.
          default -> throw new IllegalArgumentException("no such option: " + option);
        }
      }
      cache = builder.build(this);
    }

    void hear(RemovalNotification<Integer, Integer> removal) {
      String cause = removal.getCause().name().toLowerCase(Locale.ROOT);
      (removal.getCause() == RemovalCause.EXPIRED ? expired : removed).add(cause + ":" + removal);
    }

    String outcome(List<String> words) {
      CacheStats before = cache.stats();
      String answer;
      try {
        List<Integer> numbers = words.stream().skip(1).map(Integer::valueOf).toList();
        answer = answer(words.get(0), numbers);
      } catch (ExecutionException e) {
        answer = "failed";
      } catch (InvalidCacheLoadException e) {
        answer = "missing";
      }
      cache.cleanUp();
      CacheStats stats = cache.stats().minus(before);
      List<String> parts = new ArrayList<>(List.of(answer, "count:" + cache.size()));
      addCount(parts, "hits", stats.hitCount());
      addCount(parts, "misses", stats.missCount());
      addCount(parts, "loads", stats.loadSuccessCount());
      addCount(parts, "failures", stats.loadExceptionCount());
      addCount(parts, "evictions", stats.evictionCount());
      Collections.sort(expired);
      for (List<String> events : List.of(asked, removed, expired)) {
        if (events == removed && words.get(0).equals("invalidate_all")) {
          Collections.sort(events);
        }
        parts.addAll(events);
        events.clear();
      }
      return join(parts, " ");
    }

    static void addCount(List<String> parts, String name, long count) {
      if (count > 0) {
        parts.add(name + ":" + count);
      }
    }

    String answer(String call, List<Integer> numbers) throws ExecutionException {
      Map<Integer, Integer> map = cache.asMap();
      Integer key = numbers.isEmpty() ? null : numbers.get(0);
      Integer value = numbers.size() < 2 ? null : numbers.get(1);
      Object answer = null;
      switch (call) {
        case "get" -> answer = cache.get(key);
        case "get_all" -> answer = cache.getAll(numbers);
        case "get_or_load" -> answer = cache.get(key, () -> load(key));
        case "invalidate_while_loading" -> answer = cache.get(key, () -> {
          cache.invalidate(key);
          return value;
        });
        case "get_if_present" -> answer = cache.getIfPresent(key);
        case "get_all_present" -> answer = cache.getAllPresent(numbers);
        case "contains_key" -> answer = map.containsKey(key);
        case "iter" -> answer = map;
        case "refresh" -> cache.refresh(key);
        case "put" -> cache.put(key, value);
        case "get_and_put" -> answer = map.put(key, value);
        case "put_if_absent" -> answer = map.putIfAbsent(key, value);
        case "replace" -> answer = map.replace(key, value);
        case "compare_and_replace" -> answer = map.replace(key, value, numbers.get(2));
        case "compute" -> answer = map.compute(key, (unused, old) -> {
          asked.add("shown:" + (old == null ? "-" : old));
          return value;
        });
        case "remove" -> answer = map.remove(key);
        case "remove_if" -> answer = map.remove(key, value);
        case "invalidate_many" -> cache.invalidateAll(numbers);
        case "invalidate_all" -> cache.invalidateAll();
        default -> throw new IllegalArgumentException("no such call: " + call);
      }
      if (answer instanceof Map<?, ?> entries) {
        return "{" + join(new TreeMap<>(entries).entrySet(), ",") + "}";
      }
      return answer == null ? "-" : answer.toString();
    }

    void ask(String question) throws IOException {
      asked.add(question);
      if (mood.equals("slow")) {
        now += 5;
      } else if (mood.equals("down")) {
        throw new IOException("down");
      }
    }

    boolean lacks(int key) {
      return mood.equals("patchy") && key % 2 == 1;
    }

    Integer fetch(String question, int key) throws IOException {
      ask(question);
      if (lacks(key)) {
        throw new IOException("lacking");
      }
      return ++lastLoaded;
    }

    @Override
    public Integer load(Integer key) throws IOException {
      return fetch("load:" + key, key);
    }

    @Override
    public ListenableFuture<Integer> reload(Integer key, Integer old) throws IOException {
      return Futures.immediateFuture(fetch("reload:" + key + "=" + old, key));
    }

    @Override
    public Map<Integer, Integer> loadAll(Iterable<? extends Integer> wanted) throws Exception {
      if (!loadsInBulk) {
        return super.loadAll(wanted);
      }
      List<Integer> keys = ImmutableList.copyOf(wanted);
      ask("load_all:" + join(keys, ","));
      // Guava stores them in this order. The other side stores the unwanted key first.
      Map<Integer, Integer> found = new LinkedHashMap<>();
      int neighbour = keys.get(0) + 1;
      if (List.of("generous", "trailing").contains(mood) && !keys.contains(neighbour)) {
        found.put(neighbour, ++lastLoaded);
      }
      keys.stream().filter(key -> !lacks(key)).forEach(key -> found.put(key, ++lastLoaded));
      if (mood.equals("trailing") && !keys.contains(neighbour)) {
        found.put(neighbour, found.remove(neighbour));
      }
      return found;
    }
  }
}
