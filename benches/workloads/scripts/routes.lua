-- Usage: routes.lua ROUNDS. Makes up road maps, and finds the shortest routes in them.
local TOWNS, seed = 2000, 1

local function draw(limit)
    seed = seed * 48271 % 2147483647
    return seed % limit + 1
end

local function push(heap, entry)
    local at = #heap + 1
    while at > 1 and heap[at // 2].cost > entry.cost do
        heap[at], at = heap[at // 2], at // 2
    end
    heap[at] = entry
end

local function pop(heap)
    local top, last, at = heap[1], table.remove(heap), 1
    while 2 * at <= #heap do
        local child = 2 * at
        if child < #heap and heap[child + 1].cost < heap[child].cost then child = child + 1 end
        if last.cost <= heap[child].cost then break end
        heap[at], at = heap[child], child
    end
    if #heap > 0 then heap[at] = last end
    return top
end

for _ = 1, tonumber(arg[1]) do
    local roads, reached, heap, total = {}, {}, { { town = "town 1", cost = 0 } }, 0
    for number = 1, TOWNS do
        local out = {}
        for i = 1, 4 do out[i] = { to = "town " .. draw(TOWNS), length = draw(100) } end
        roads["town " .. number] = out
    end
    while #heap > 0 do
        local here = pop(heap)
        if not reached[here.town] then
            reached[here.town], total = true, total + here.cost
            for _, road in ipairs(roads[here.town]) do
                push(heap, { town = road.to, cost = here.cost + road.length })
            end
        end
    end
    print(total)
end
