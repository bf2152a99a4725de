// Draws the height grid `model` with a depth buffer on a 2D canvas, so it needs no graphics driver.
(async () => {
  const canvas = document.getElementById("model"), context = canvas.getContext("2d");
  const { columns, rows, stride } = model, { width, height } = canvas;
  const heights = new Float32Array(Uint8Array.from(atob(model.heights), c => c.charCodeAt(0)).buffer);
  const frame = context.createImageData(width, height), depths = new Float32Array(width * height);
  const [xs, ys, zs, lights] = [0, 1, 2, 3].map(() => new Float32Array(heights.length));
  const view = { turn: -0.45, tilt: 0.95, zoom: 1, stretch: 1, layer: "ortho" }, layers = {};

  for (const name of ["ortho", "relief", "sigma"]) {
    const image = new Image();
    image.src = document.getElementById(name).getAttribute("href");
    await image.decode();
    const sheet = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
    sheet.getContext("2d").drawImage(image, 0, 0);
    layers[name] = sheet.getContext("2d").getImageData(0, 0, image.width, image.height);
  }

  let count = 0, middleX = 0, middleY = 0, spread = 0;
  heights.forEach((z, n) => { if (z === z) { count++; middleX += n % columns; middleY += n / columns | 0; } });
  middleX /= count; middleY /= count;
  heights.forEach((z, n) => { if (z === z) spread += (n % columns - middleX) ** 2 + ((n / columns | 0) - middleY) ** 2 + z * z; });
  const fit = 0.4 * height / Math.sqrt(spread / count + 1);

  function triangle(a, b, c, texture) {
    const x1 = xs[b] - xs[a], y1 = ys[b] - ys[a], x2 = xs[c] - xs[a], y2 = ys[c] - ys[a];
    const area = x1 * y2 - x2 * y1;
    if (!area) return;  // also NaN, where a corner has no height
    const left = Math.max(Math.ceil(Math.min(xs[a], xs[b], xs[c])), 0), right = Math.min(Math.max(xs[a], xs[b], xs[c]), width - 1);
    const top = Math.max(Math.ceil(Math.min(ys[a], ys[b], ys[c])), 0), bottom = Math.min(Math.max(ys[a], ys[b], ys[c]), height - 1);
    for (let y = top; y <= bottom; y++) for (let x = left; x <= right; x++) {
      const u = ((x - xs[a]) * y2 - (y - ys[a]) * x2) / area, v = ((y - ys[a]) * x1 - (x - xs[a]) * y1) / area;
      const w = 1 - u - v, at = y * width + x, depth = w * zs[a] + u * zs[b] + v * zs[c];
      if (u < -1e-4 || v < -1e-4 || w < -1e-4 || depth <= depths[at]) continue;
      depths[at] = depth;
      const column = w * (a % columns) + u * (b % columns) + v * (c % columns);
      const row = w * (a / columns | 0) + u * (b / columns | 0) + v * (c / columns | 0);
      const texel = 4 * (Math.round(row * stride) * texture.width + Math.round(column * stride));
      const light = w * lights[a] + u * lights[b] + v * lights[c];
      for (let band = 0; band < 3; band++) frame.data[4 * at + band] = texture.data[texel + band] * light;
      frame.data[4 * at + 3] = 255;
    }
  }

  function draw() {
    const cos = Math.cos(view.turn), sin = Math.sin(view.turn), scale = fit * view.zoom;
    const level = Math.cos(view.tilt), upright = Math.sin(view.tilt);
    for (let n = 0; n < heights.length; n++) {
      const x = n % columns - middleX, y = (n / columns | 0) - middleY, z = heights[n] * view.stretch;
      const near = x * sin + y * cos;
      xs[n] = width / 2 + scale * (x * cos - y * sin);
      ys[n] = height / 2 + scale * (near * level - z * upright);
      zs[n] = near * upright + z * level;
      const east = (heights[n + 1] - heights[n - 1]) / 2 || 0, south = (heights[n + columns] - heights[n - columns]) / 2 || 0;
      const lit = (0.7 * (east + south) + 1) / Math.hypot(1, east, south);
      lights[n] = view.layer === "relief" ? 1 : 0.5 + 0.5 * Math.max(lit, 0);
    }
    frame.data.fill(0);
    depths.fill(-Infinity);
    for (let row = 0; row < rows - 1; row++) for (let n = row * columns; n < (row + 1) * columns - 1; n++) {
      triangle(n, n + 1, n + columns, layers[view.layer]);
      triangle(n + columns + 1, n + 1, n + columns, layers[view.layer]);
    }
    context.putImageData(frame, 0, 0);
    canvas.dataset.frames = Number(canvas.dataset.frames || 0) + 1;
  }

  let waiting = false;
  function change(values) {
    Object.assign(view, values);
    view.tilt = Math.min(Math.max(view.tilt, 0), Math.PI / 2);
    view.zoom = Math.min(Math.max(view.zoom, 0.3), 12);
    if (!waiting) requestAnimationFrame(() => { waiting = false; draw(); });
    waiting = true;
  }

  canvas.onpointerdown = event => canvas.setPointerCapture(event.pointerId);
  canvas.onpointermove = event => {
    if (event.buttons) change({ turn: view.turn - event.movementX / 150, tilt: view.tilt - event.movementY / 150 });
  };
  canvas.onwheel = event => {
    if (document.activeElement !== canvas) return;  // leave the page free to scroll past
    event.preventDefault();
    change({ zoom: view.zoom * Math.exp(-event.deltaY / 600) });
  };
  document.getElementById("layer").onchange = event => change({ layer: event.target.value });
  document.getElementById("stretch").oninput = event => {
    document.getElementById("times").value = event.target.value;
    change({ stretch: Number(event.target.value) });
  };
  draw();
})();
