import io.netty.buffer.ByteBuf;
import io.netty.buffer.PooledByteBufAllocator;
import io.netty.util.ResourceLeakDetector;
import io.netty.util.concurrent.FastThreadLocalThread;
import java.util.HashMap;
import java.util.Map;

/** Pair, slice, churn and hold-mixed on Netty's pooled direct buffers, with measure.c's arguments. */
public final class MeasureNetty {
	private static final int LAP = 4096;
	private static final int CHURN_SIZES = 65536;
	private static final int REPLACEMENTS = 100000;
	private static final long WARM_UP_NS = 1000000000L;
	private static final PooledByteBufAllocator POOL = PooledByteBufAllocator.DEFAULT;

	private long random = 0x9e3779b97f4a7c15L;
	private int turn;

	private long next() {
		random ^= random << 13;
		random ^= random >>> 7;
		random ^= random << 17;
		return random;
	}

	private int below(int limit) {
		return (int) ((next() >>> 32) * limit >>> 32);
	}

	private int logUniform(int low, int high) {
		return (int) (low * Math.pow((double) high / low, (next() >>> 11) * 0x1p-53));
	}

	private static ByteBuf touched(int size) {
		return POOL.directBuffer(size).setByte(0, 1);
	}

	private static double nsEach(Runnable lap, long spanNs) {
		final long start = System.nanoTime();
		long operations = 0;
		long elapsed;

		do {
			lap.run();
			operations += LAP;
			elapsed = System.nanoTime() - start;
		} while (elapsed < spanNs);
		return (double) elapsed / operations;
	}

	private static void time(Runnable lap, int ms) {
		nsEach(lap, WARM_UP_NS);
		System.out.println("ns " + nsEach(lap, ms * 1000000L));
	}

	private static void pair(int size, int ms) {
		time(() -> {
			for (int i = 0; i < LAP; i++)
				touched(size).release();
		}, ms);
	}

	private static void slice(int size, int ms) {
		final ByteBuf whole = POOL.directBuffer(size).writeZero(size);

		time(() -> {
			for (int i = 0; i < LAP; i++)
				whole.retainedSlice(i % 2, size / 2).setByte(0, 1).release();
		}, ms);
	}

	private void churn(int count, int ms) {
		final int[] sizes = new int[CHURN_SIZES];
		final ByteBuf[] live = new ByteBuf[count];

		for (int i = 0; i < CHURN_SIZES; i++)
			sizes[i] = logUniform(16, 65536);
		for (int i = 0; i < count; i++)
			live[i] = touched(sizes[turn++ & (CHURN_SIZES - 1)]);
		time(() -> {
			for (int i = 0; i < LAP; i++) {
				final int slot = below(count);

				live[slot].release();
				live[slot] = touched(sizes[turn++ & (CHURN_SIZES - 1)]);
			}
		}, ms);
	}

	private void holdMixed(int count) {
		final ByteBuf[] live = new ByteBuf[count];
		long requested = 0;

		for (int step = 0; step < count + REPLACEMENTS; step++) {
			final int slot = step < count ? step : below(count);

			if (step >= count) {
				requested -= live[slot].capacity();
				live[slot].release();
			}
			live[slot] = POOL.directBuffer(logUniform(1 << 10, 1 << 20));
			requested += live[slot].capacity();
		}
		System.out.println("ratio " + (double) POOL.metric().usedDirectMemory() / requested);
	}

	private void run(String workload, Map<String, Integer> params) {
		switch (workload) {
		case "pair", "bytebuf-pair" -> pair(params.get("size"), params.get("ms"));
		case "bytebuf-slice" -> slice(params.get("size"), params.get("ms"));
		case "churn" -> churn(params.get("count"), params.get("ms"));
		case "hold-mixed" -> holdMixed(params.get("count"));
		default -> throw new IllegalArgumentException("unknown workload " + workload);
		}
	}

	public static void main(String[] args) {
		final Map<String, Integer> params = new HashMap<>();

		for (int i = 1; i < args.length; i++) {
			final String[] parts = args[i].split("=");

			params.put(parts[0], Integer.valueOf(parts[1]));
		}
		ResourceLeakDetector.setLevel(ResourceLeakDetector.Level.DISABLED);

		// The kind of thread that Netty's event loops are, on which its caches are fastest.
		final Thread thread =
			new FastThreadLocalThread(() -> new MeasureNetty().run(args[0], params));
		thread.setUncaughtExceptionHandler((failed, cause) -> {
			System.err.println(cause);
			System.exit(1);
		});
		thread.start();
	}
}
