// Three linked slices. Arrays are in RAS order with z varying fastest, so left is drawn on the left.

async function unpack(text, ArrayType) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const inflated = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new ArrayType(await new Response(inflated).arrayBuffer());
}

const short = (number) => String(Number(number.toPrecision(3)));
const clamp = (number, low, high) => Math.min(high, Math.max(low, number));
const offset = (shape, [x, y, z]) => (x * shape[1] + y) * shape[2] + z;
const otherAxes = (axis) => [0, 1, 2].filter((other) => other !== axis);

async function start(root) {
  const part = (name) => root.querySelector(`[data-part="${name}"]`);
  const { shape, zoom, voxel_mm, affine, layers, ...packed } = JSON.parse(part("data").textContent);
  const fineShape = shape.map((size, axis) => size * zoom[axis]);
  const anatomy = await unpack(packed.anatomy, Uint8Array);
  for (const layer of layers) layer.values = await unpack(layer.values, Int16Array);
  const panes = [...root.querySelectorAll(".pane")];
  const cursor = [...layers[0].peak];
  let layer;

  const threshold = () => Number(part("threshold").value);
  const valueAt = (voxel) => layer.values[offset(shape, voxel)] * layer.step;

  function drawSlice(pane, axis) {
    const [across, up] = otherAxes(axis);
    const canvas = pane.querySelector("canvas");
    const context = canvas.getContext("2d");
    const image = context.createImageData(canvas.width, canvas.height);
    const [opacity, least] = [Number(part("opacity").value), threshold()];
    const voxel = [...cursor];
    const fine = cursor.map((index, a) => Math.floor((index + 0.5) * zoom[a]));
    for (let row = 0, at = 0; row < canvas.height; row++) {
      for (let column = 0; column < canvas.width; column++, at += 4) {
        [fine[across], fine[up]] = [column, canvas.height - 1 - row];
        for (const a of [across, up]) voxel[a] = Math.floor(fine[a] / zoom[a]);
        const [grey, value] = [anatomy[offset(fineShape, fine)], valueAt(voxel)];
        const level = clamp((value - layer.low) / (layer.high - layer.low), 0, 1);
        const colour = layer.palette[Math.round(level * (layer.palette.length - 1))];
        const alpha = value !== 0 && Math.abs(value) >= least ? opacity : 0;
        for (let c = 0; c < 3; c++) image.data[at + c] = alpha * colour[c] + (1 - alpha) * grey;
        image.data[at + 3] = 255;
      }
    }
    context.putImageData(image, 0, 0);
    pane.style.setProperty("--across", `${(100 * (cursor[across] + 0.5)) / shape[across]}%`);
    pane.style.setProperty("--up", `${(100 * (cursor[up] + 0.5)) / shape[up]}%`);
    pane.querySelector("input").value = cursor[axis];
  }

  function draw() {
    panes.forEach(drawSlice);
    const mm = affine.slice(0, 3).map((row) => cursor.reduce((sum, index, a) => sum + row[a] * index, row[3]));
    const place = mm.map((value, axis) => `${"xyz"[axis]} = ${Math.round(value)}`).join(", ");
    part("readout").textContent = `${place} mm: ${short(valueAt(cursor))}`;
    part("least").textContent = short(threshold());
  }

  function choose() {
    layer = layers[part("layer").selectedIndex];
    part("threshold").max = Math.max(Math.abs(layer.low), Math.abs(layer.high), layer.threshold);
    part("threshold").value = layer.threshold;
    const colours = layer.palette.map((colour) => `rgb(${colour})`);
    part("scale").style.background = `linear-gradient(to right, ${colours})`;
    part("low").textContent = short(layer.low);
    part("high").textContent = short(layer.high);
    draw();
  }

  panes.forEach((pane, axis) => {
    const [across, up] = otherAxes(axis);
    const [canvas, slider] = [pane.querySelector("canvas"), pane.querySelector("input")];
    [canvas.width, canvas.height] = [fineShape[across], fineShape[up]];
    pane.style.flex = `${shape[across] * voxel_mm[across]} 1 0`;
    canvas.style.aspectRatio = (shape[across] * voxel_mm[across]) / (shape[up] * voxel_mm[up]);
    slider.max = shape[axis] - 1;
    slider.oninput = () => {
      cursor[axis] = Number(slider.value);
      draw();
    };
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (!(event.buttons & 1)) return;
      const box = canvas.getBoundingClientRect();
      const index = (share, a) => clamp(Math.floor(share * shape[a]), 0, shape[a] - 1);
      cursor[across] = index((event.clientX - box.left) / box.width, across);
      cursor[up] = index((box.bottom - event.clientY) / box.height, up);
      draw();
    };
  });
  part("layer").onchange = choose;
  part("threshold").oninput = part("opacity").oninput = draw;
  part("peak").onclick = () => {
    cursor.splice(0, 3, ...layer.peak);
    draw();
  };
  choose();
  root.classList.add("ready");
}

document.querySelectorAll(".viewer").forEach(start);
