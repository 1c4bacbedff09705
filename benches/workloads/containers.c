/* The compiler's input: a heap, a hash table and a matrix product, for many types and sizes. */

#define CONTAINERS(name, type, size)                                                             \
	void name##_sift(type *heap, long at, long count)                                        \
	{                                                                                        \
		for (long child; (child = 2 * at + 1) < count; at = child) {                     \
			type parent = heap[at];                                                  \
			child += child + 1 < count && heap[child] < heap[child + 1];             \
			if (parent >= heap[child])                                               \
				break;                                                           \
			heap[at] = heap[child], heap[child] = parent;                            \
		}                                                                                \
	}                                                                                        \
	void name##_sort(type *items, long count)                                                \
	{                                                                                        \
		for (long at = count / 2; at-- > 0;)                                             \
			name##_sift(items, at, count);                                           \
		while (count-- > 1) {                                                            \
			type top = items[0];                                                     \
			items[0] = items[count], items[count] = top;                             \
			name##_sift(items, 0, count);                                            \
		}                                                                                \
	}                                                                                        \
	type *name##_find(type *table, type key)                                                 \
	{                                                                                        \
		for (unsigned long at = (long)key * 2654435761, step = 0; step < size; step++) { \
			type *slot = &table[(at += step) % size];                                \
			if (*slot == key || !*slot)                                              \
				return slot;                                                     \
		}                                                                                \
		return 0;                                                                        \
	}                                                                                        \
	void name##_multiply(type out[size][size], type a[size][size], type b[size][size])       \
	{                                                                                        \
		for (int i = 0; i < size; i++)                                                   \
			for (int j = 0; j < size; j++)                                           \
				for (int k = 0; k < size; k++)                                   \
					out[i][j] += a[i][k] * b[k][j];                          \
	}

#define FOR_SIZES(name, type)                                                                    \
	CONTAINERS(name##3, type, 3)                                                             \
	CONTAINERS(name##8, type, 8)                                                             \
	CONTAINERS(name##17, type, 17)                                                           \
	CONTAINERS(name##64, type, 64)                                                           \
	CONTAINERS(name##100, type, 100)

FOR_SIZES(i8_, signed char)
FOR_SIZES(u8_, unsigned char)
FOR_SIZES(i16_, short)
FOR_SIZES(u16_, unsigned short)
FOR_SIZES(i32_, int)
FOR_SIZES(u32_, unsigned)
FOR_SIZES(i64_, long)
FOR_SIZES(u64_, unsigned long)
FOR_SIZES(f32_, float)
FOR_SIZES(f64_, double)
